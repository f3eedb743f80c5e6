import assert from "node:assert/strict";
import { it } from "node:test";
import {
  button,
  call,
  field,
  get,
  HOSTILE,
  link,
  look,
  scene,
  sees,
  signIn,
  titles,
  until,
} from "./support.js";

const shows = (page, node, state) => page.locator(`svg [data-node=${node}].${state}`).waitFor();

export default function () {
  it("a supervisor watches, controls and changes an instance", async (t) => {
    const { name, agents, start } = await scene((task, [agent]) => ({
      title: "Claim {what}",
      supervisor: { agent },
      data: {
        what: { type: "string", input: true, public: true },
        sum: { type: "float" },
        ok: { type: "boolean" },
      },
      flow: [
        task("assess", { title: "{what}", writes: ["sum"] }),
        {
          id: "both",
          type: "parallel",
          branches: [
            {
              id: "money",
              flow: [
                {
                  id: "rounds",
                  type: "loop",
                  until: "ok",
                  flow: [task("pay", { reads: ["sum"], writes: ["ok"] })],
                },
              ],
            },
            {
              id: "post",
              flow: [
                { id: "letter", type: "call", template: { name: "letter", flow: [task("write")] } },
                task("archive"),
              ],
            },
          ],
        },
      ],
      sync: [{ from: "rounds", to: "archive" }],
    }));
    const instance = await start({ what: HOSTILE }, "C-1");
    await start({ what: "100%" });
    const work = async (node, operation, more) => {
      const as = { ANABRANCH_AGENT: agents[1] };
      const { session } = await call("activity.start", { instance, node }, as);
      await call(operation, { session, ...more }, as);
    };
    const page = await signIn(t, agents[0]);
    await page.goto(`/instances/${instance}/change`);
    const form = (label) => page.getByRole("form", { name: label });
    await field(form("Delete a step"), "Step").selectOption("assess");
    await button(form("Delete a step"), "Preview").click();
    await sees(page, "`pay` reads `sum`");
    await field(page, "Title").fill("Call back");
    await field(form("Insert a task"), "Step").selectOption("both");
    await button(form("Insert a task"), "Preview").click();
    await sees(page, "This change is safe.");
    assert.equal((await get(instance)).modified, false);
    await look(page, "change");
    await work("assess", "activity.complete", { outputs: { sum: 12.5 } });
    await button(page, "Apply the change").click();
    await sees(page, "moved on since the preview");
    await button(form("Insert a task"), "Preview").click();
    await button(page, "Apply the change").click();
    await sees(page, "The change is made.");
    await shows(page, "call_back", "changed");
    await shows(page, "assess", "completed");
    assert.ok((await page.locator("[data-node=assess] title").textContent()).startsWith(HOSTILE));
    assert.equal(await page.locator("main img").count(), 0);

    await work("pay", "activity.fail", { error: { code: "bank.closed", message: HOSTILE } });
    await shows(page, "pay", "failed");
    for (const text of ["bank.closed", "12.5", `assess completed by ${agents[1]}`])
      await sees(page, text);
    await look(page, "instance");
    await link(page, "letter").click();
    await shows(page, "write", "activated");

    await link(page, "Instances").click();
    await until(() => titles(page), [`Claim ${HOSTILE}`, "Claim 100%", "letter"]);
    await look(page, "instances");
    await page.goto(`/instances?template=${name}&q=%25`);
    assert.deepEqual(await titles(page), ["Claim 100%"]);
    await field(page, "Search").fill("");
    await field(page, "Status").selectOption("With incidents");
    await button(page, "Apply").click();
    await until(() => titles(page), [`Claim ${HOSTILE}`]);
    await link(page, `Claim ${HOSTILE}`).click();
    await button(page, "Retry").click();
    await shows(page, "pay", "activated");

    await button(page, "Suspend").click();
    await button(page, "Resume").waitFor();
    assert.equal((await get(instance)).status, "suspended");
    await button(page, "Resume").click();
    await button(page, "Suspend").waitFor();
    await link(page, "Change").click();
    await field(form("Delete a step"), "Step").selectOption("call_back");
    await button(form("Delete a step"), "Preview").click();
    await button(page, "Apply the change").click();
    await sees(page, "The change is made.");
    assert.equal((await get(instance)).nodes.call_back, undefined);

    await button(page, "Abort").click();
    await field(page, "Reason").fill("Withdrawn");
    await look(page, "abort");
    await button(page, "Abort for good").click();
    await shows(page, "pay", "cancelled");
    const { status, error } = await get(instance);
    assert.deepEqual([status, error.message], ["aborted", "Withdrawn"]);

    const stranger = await signIn(t, agents[1]);
    assert.equal((await stranger.goto(`/instances/${instance}`)).status(), 403);
  });
}
