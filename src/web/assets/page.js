// What the other scripts share: messages, requests and server-sent events.

const HEADERS = { "Anabranch-Script": "1" };
const GATEWAY_AWAY = "The server cannot be reached. What you have typed is kept.";
const ENGINE_AWAY = "The engine is not answering. What you have typed is kept.";

/** @param {string} selector @param {ParentNode} within @returns {HTMLElement | null} */
export const find = (selector, within = document) => within.querySelector(selector);

/** Once the tab is on its way to another page, failures are no news. */
export const tab = { isLeaving: false };

/** Shows one message on a topic, or with no text takes it away. @param {string} topic */
export function say(topic, text = "") {
  const shown = find(`#alerts [data-topic="${topic}"]`);
  if (shown?.textContent === text) return;
  shown?.remove();
  if (!text) return;
  const note = document.createElement("p");
  note.className = topic === "signal" ? "notice" : "notice bad";
  note.dataset.topic = topic;
  note.textContent = text;
  note.onclick = () => note.remove();
  find("#alerts")?.append(note);
}

/** A request's outcome: a place to go, a page, or a message. @param {string} url @param {BodyInit} [body] */
export async function ask(url, body) {
  try {
    const response = await fetch(url, { method: body ? "POST" : "GET", body, headers: HEADERS });
    const { ok, status, headers } = response;
    const text = await response.text();
    const isPage = (ok || status === 422) && headers.get("content-type")?.startsWith("text/html");
    // A proxy's error page is no message.
    const isText = ok || headers.get("content-type")?.startsWith("text/plain");
    return {
      ok,
      status,
      next: headers.get("location"),
      page: isPage ? new DOMParser().parseFromString(text, "text/html") : null,
      text: isText ? text : `${GATEWAY_AWAY} (${status})`,
    };
  } catch {
    return { ok: false, status: 0, next: null, page: null, text: GATEWAY_AWAY };
  }
}

/** Puts a part of another page in place of this page's. @param {Document} page @param {string} selector */
export function swap(page, selector) {
  const part = find(selector, page);
  if (part) find(selector)?.replaceWith(part);
}

/** @param {() => void} action @param {number} delay */
export function debounced(action, delay) {
  let timer = 0;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(action, delay);
  };
}

/** @param {HTMLFormElement} form @returns {[string, string][]} */
export const texts = (form) =>
  [...new FormData(form)].flatMap(([name, value]) =>
    typeof value === "string" ? [/** @type {[string, string]} */ ([name, value])] : [],
  );

/**
 * Listens while the page is in view: a browser opens only six connections to one server.
 * Returns a function that connects anew.
 * @param {() => string} address @param {Record<string, (event: MessageEvent) => void>} handlers
 */
export function listen(address, handlers) {
  /** @type {EventSource | undefined} */
  let source;
  const connect = () => {
    source?.close();
    if (document.hidden || tab.isLeaving) return;
    source = new EventSource(address());
    source.addEventListener("engine", ({ data }) => say("link", data === "up" ? "" : ENGINE_AWAY));
    for (const [name, handler] of Object.entries(handlers)) source.addEventListener(name, handler);
    source.onerror = async () => {
      source?.close();
      setTimeout(connect, 1000 + 1000 * Math.random());
      // An event source does not tell why it has failed.
      const answer = await ask("/absence");
      if (!answer.ok && !tab.isLeaving) say("link", answer.text);
    };
  };
  document.addEventListener("visibilitychange", connect);
  connect();
  return connect;
}
