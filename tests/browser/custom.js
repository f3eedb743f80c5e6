import assert from "node:assert/strict";
import { join } from "node:path";
import { it } from "node:test";
import {
  BUILT,
  begin,
  button,
  call,
  dev,
  field,
  get,
  HOSTILE,
  launch,
  look,
  ROOT,
  sees,
  signIn,
  until,
} from "./support.js";

export default function () {
  it("the example component supplies a task's pages, in a sandbox", async (t) => {
    await launch(["deploy", join(ROOT, "examples/inspection.yaml")]).says(/inspection@1/);
    await call("org.put", { agents: [{ id: "inspector" }] });
    const start = { template: "inspection", inputs: { site: HOSTILE } };
    const { instance } = await call("instance.start", start, { ANABRANCH_AGENT: "inspector" });
    const page = await signIn(t, "inspector");
    const frame = page.frameLocator("iframe");
    await begin(page, `Inspect ${HOSTILE}`);
    await sees(frame, "is not running");

    const component = launch(
      [],
      { ANABRANCH_NATS_URL: dev.nats_url },
      join(BUILT, "examples/inspection"),
    );
    const address = await page.locator("iframe").evaluate((element) => element.src);
    // The link alone is enough, and several requests are served at once.
    const status = async (path = "") => (await fetch(address + path)).status;
    await until(status, 200);
    assert.deepEqual(
      await Promise.all(["", "save?passed=Doors", "a/b"].map(status)),
      [200, 200, 404],
    );
    assert.equal((await fetch(address.replace("/activity/", "/activity/AAAA"))).status, 410);
    await button(page, "Suspend").click();
    await component.says(/inspect of .*: Closed/);
    assert.equal(await status(), 410);

    await begin(page, `Inspect ${HOSTILE}`, "Resume");
    await sees(frame, `Checklist for ${HOSTILE}`);
    assert.ok(await field(frame, "Doors").isChecked());
    const reach = await frame.locator("body").evaluate(() =>
      [() => parent.document.title, () => document.cookie].map((read) => {
        try {
          return read();
        } catch (error) {
          return error.name;
        }
      }),
    );
    assert.deepEqual(reach, ["SecurityError", "SecurityError"]);
    await field(frame, "Alarms").check();
    await button(frame, "Save").click();
    await sees(frame, "Saved.");
    await look(page, "custom");
    await call("activity.signal", { instance, node: "inspect", signal: "close" });
    await component.says(/Signal.*Close/);
    await sees(page, "asks you to finish");

    const finish = async (content) => {
      const report = { name: "report.txt", mimeType: "text/plain", buffer: Buffer.from(content) };
      await field(frame, "Report").setInputFiles(report);
      await button(frame, "Finish").click();
    };
    await button(frame, "Finish").click();
    await sees(frame, "this mandatory output has no value");
    await finish(" \n");
    await sees(frame, "The report is blank.");
    const last = await page.locator("iframe").evaluate((element) => element.src);
    // It is not blank only for those who read beyond the first chunk.
    await finish(`${" ".repeat(600_000)}fine`);
    await sees(page, "Checks passed");
    await sees(frame, "2 of 3 checks passed");
    await look(page, "custom-completed");
    const { passed, report } = (await get(instance)).outputs;
    assert.deepEqual([passed, report.size], [["Doors", "Alarms"], 600_004]);
    const late = await fetch(`${last}save`, { method: "POST" });
    assert.match(await late.text(), /2 of 3 checks passed/);
    assert.match(late.headers.get("content-security-policy"), /^sandbox /);
    assert.equal(await component.stop(), 0);
  });
}
