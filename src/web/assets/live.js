// Keeping the worklist and the page of an instance up to date.

import { ask, debounced, find, listen, say, swap, tab, texts } from "./page.js";

/** @param {HTMLElement} list @param {string} id @param {string | null} html None takes the row out. */
function place(list, id, html) {
  const old = document.getElementById(id);
  const hadFocus = old?.contains(document.activeElement);
  const neighbour = old?.nextElementSibling ?? old?.previousElementSibling;
  old?.remove();
  const parsed = document.createElement("template");
  parsed.innerHTML = html ?? "";
  const row = find("tr", parsed.content);
  if (row) {
    const key = row.dataset.key ?? "";
    const later = [...list.children].find((other) => (other.getAttribute("data-key") ?? "") > key);
    row.classList.toggle("fresh", !old);
    list.insertBefore(row, later ?? null);
  }
  if (hadFocus) find("a", row ?? neighbour ?? list)?.focus();
}

/** @param {HTMLElement} first */
export function followWorklist(first) {
  let list = first;
  let address = new URL(list.dataset.live ?? "", location.href);
  let loads = 0;
  const count = () => {
    const total = list.childElementCount;
    find("#count")?.replaceChildren(String(total));
    document.title = `${total ? `(${total}) ` : ""}Worklist · Anabranch`;
  };
  const reload = async () => {
    const load = ++loads;
    const { page } = await ask(location.href);
    if (!page || load !== loads) return;
    for (const part of ["#items", ".empty", "#more"]) swap(page, part);
    list = find("#items") ?? list;
    address = new URL(list.dataset.live ?? "", location.href);
    count();
    reconnect();
  };
  const reconnect = listen(() => address.href, {
    rows({ data, lastEventId }) {
      /** @type {{ whole: boolean, rows: [string, string | null][] }} */
      const { whole, rows } = JSON.parse(data);
      address.searchParams.set("since", lastEventId);
      const listed = new Set(rows.map(([id]) => id));
      for (const row of whole ? [...list.children] : []) {
        if (!listed.has(row.id)) place(list, row.id, null);
      }
      for (const [id, html] of rows) place(list, id, html);
      const most = Number(list.dataset.most);
      for (const row of [...list.children].slice(most)) {
        row.remove();
        find("#more")?.removeAttribute("hidden");
      }
      // Rows that were beyond the end move up.
      if (!find("#more")?.hidden && list.childElementCount < 0.9 * most) reload();
      count();
    },
  });
  const filters = document.querySelector("form[data-instant]");
  if (filters instanceof HTMLFormElement) {
    const apply = () => {
      history.replaceState(null, "", `/?${new URLSearchParams(texts(filters))}`);
      reload();
    };
    filters.addEventListener("input", debounced(apply, 200));
  }
  count();
}

export async function followInstance() {
  if (!document.hidden && !tab.isLeaving) {
    const address = new URL(location.href);
    address.searchParams.set("seen", find("#instance")?.dataset.seen ?? "");
    const { ok, page, text } = await ask(address.href);
    say("link", ok || tab.isLeaving ? "" : text);
    if (page) {
      const controls = () => [...document.querySelectorAll("#instance :is(a, button, [tabindex])")];
      const focused = controls().find((control) => control === document.activeElement)?.outerHTML;
      const scrolled = find("#drawing")?.scrollLeft ?? 0;
      swap(page, "#instance");
      find("#drawing")?.scrollTo(scrolled, 0);
      const same = controls().find((control) => control.outerHTML === focused);
      if (same instanceof HTMLElement) same.focus({ preventScroll: true });
    }
  }
  setTimeout(followInstance, 1000);
}
