import assert from "node:assert/strict";
import { it } from "node:test";
import { writing } from "./forms.js";
import {
  begin,
  button,
  dev,
  field,
  gateway,
  get,
  look,
  sees,
  signIn,
  titles,
  until,
} from "./support.js";

export default function () {
  it("a form and a worklist go on after the gateway is killed and started again", async (t) => {
    const { agents, start } = await writing();
    const instance = await start();
    const first = await gateway(t);
    const [page, list] = await Promise.all(agents.map((agent) => signIn(t, agent, first.web_url)));
    await begin(page, "Write");
    await until(() => titles(list), []);
    await field(page, "text").fill("before");
    await first.stop("SIGKILL");
    await field(page, "count").fill("3");
    await button(page, "Send").click();
    await sees(page, "The server cannot be reached.");
    await sees(list, "The server cannot be reached.");
    await start();

    const second = await gateway(t, ["--listen", new URL(first.web_url).host]);
    await until(() => titles(list), ["Write"]);
    await button(page, "Send").click();
    await sees(page, "Your work is sent.");
    assert.deepEqual((await get(instance)).outputs, { text: "before", count: 3 });
    assert.equal(await second.stop("SIGTERM"), 0);
  });

  it("with the engine away, the page says so and keeps what was typed", async (t) => {
    const { agents, start } = await writing();
    const instance = await start();
    const { web_url } = await gateway(t, ["--timeout=3"]);
    const page = await signIn(t, agents[0], web_url);
    const other = await page.context().newPage();
    await begin(page, "Write");
    await field(page, "count").fill("1");
    await sees(page, "Draft saved");
    dev.signal("SIGSTOP");
    t.after(() => dev.signal("SIGCONT"));
    await sees(page, "The engine is not answering.");
    await field(page, "text").fill("meanwhile");
    await button(page, "Send").click();
    assert.equal((await other.goto("/")).status(), 503);
    await look(other, "away");
    await page.locator("#work:not([inert])").waitFor();
    assert.equal(await field(page, "text").inputValue(), "meanwhile");
    dev.signal("SIGCONT");
    await until(() => page.locator("#alerts p").count(), 0);
    await button(page, "Send").click();
    await sees(page, "Your work is sent.");
    assert.deepEqual((await get(instance)).outputs, { text: "meanwhile", count: 1 });
  });
}
