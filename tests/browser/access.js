import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { get as request } from "node:http";
import { it } from "node:test";
import { writing } from "./forms.js";
import {
  button,
  call,
  dev,
  field,
  gateway,
  get,
  launch,
  link,
  look,
  sees,
  signIn,
  tab,
  titles,
} from "./support.js";

const SECRET = "only for tests, and long enough for HS256";

function token(sub, secret = SECRET) {
  const parts = [
    { alg: "HS256", typ: "JWT" },
    { sub, exp: Math.floor(Date.now() / 1000) + 3600 },
  ];
  const signed = parts
    .map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
    .join(".");
  return `${signed}.${createHmac("sha256", secret).update(signed).digest("base64url")}`;
}

export default function () {
  it("in jwt mode a token is pasted, or comes from a proxy", async (t) => {
    const mode = { ANABRANCH_AUTH: "jwt", ANABRANCH_NAMESPACE: "guarded" };
    const worker = launch(["worker", "--admins=root"], {
      ...mode,
      ANABRANCH_JWT_SECRET: SECRET,
      ANABRANCH_NATS_URL: dev.nats_url,
      ANABRANCH_DATABASE_URL: dev.database_url,
    });
    t.after(() => worker.stop());
    const root = { ...mode, ANABRANCH_TOKEN: token("root") };
    await call("org.put", { agents: [{ id: "ann" }] }, root);
    const flow = [{ id: "hers", type: "task", assign: { agent: "ann" } }];
    await call("template.deploy", { templates: [{ name: "p", flow }] }, root);
    await call("instance.start", { template: "p" }, root);

    // The gateway's own token must count for nothing.
    const page = await tab(t, (await gateway(t, [], root)).web_url);
    const enter = async (at, text) => {
      await field(at, "Token").fill(text);
      await button(at, "Sign in").click();
    };
    await page.goto("/instances");
    await enter(page, "ann");
    await sees(page, "three parts");
    await enter(page, token("ann", `${SECRET}?`));
    await sees(page, /signature/);
    await look(page, "sign-in-token");
    await enter(page, `Bearer ${token("ann")}\n`);
    await sees(page, "No instance fits");
    await link(page, "Worklist").click();
    await link(page, "hers").waitFor();
    await button(page, "Sign out").click();
    await field(page, "Token").waitFor();
    await page.goto("/");
    await field(page, "Token").waitFor();

    const proxied = await tab(t, (await gateway(t, ["--token-header=X-Token"], mode)).web_url);
    await proxied.goto("/");
    await sees(proxied, "no valid one came");
    await proxied.setExtraHTTPHeaders({ "X-Token": token("ann") });
    await proxied.goto("/");
    assert.deepEqual(await titles(proxied), ["hers"]);

    // Workers that check no token would take its bearer for an admin.
    await page.goto((await gateway(t, ["--auth=jwt"])).web_url);
    await enter(page, token("ann", "forged"));
    await sees(page, "a worker is in trust mode");
  });

  it("forged and oversized requests are refused, and change nothing", async (t) => {
    const { agents, start } = await writing();
    const instance = await start();
    const page = await signIn(t, agents[0]);
    const csrf = await page.locator("[name=csrf]").first().inputValue();
    const post = async (options, path = `/tasks/${instance}/a/1`) => {
      const response = await page.request.post(path, options);
      return `${response.status()} ${await response.text()}`;
    };
    assert.match(await post({ form: { do: "claim" } }), /^403 .*out of date/s);
    assert.match(await post({ multipart: { csrf: "0", do: "claim" } }), /^403 /);
    const headers = { "Sec-Fetch-Site": "same-site" };
    assert.match(await post({ form: { csrf, do: "claim" }, headers }), /^403 .*another site/s);
    const big = { name: "big", mimeType: "text/plain", buffer: Buffer.alloc(1024 * 1024 + 1) };
    assert.match(await post({ multipart: { csrf, big } }, "/files"), /^413 .*at most 1 MiB/s);
    assert.equal((await get(instance)).nodes.a.state, "activated");
    assert.match(await post({ form: { csrf, do: "claim" } }), /^200 /);
    assert.equal((await get(instance)).nodes.a.state, "claimed");

    const missing = await page.goto("/tasks/x/y/z");
    assert.equal(missing.status(), 404);
    assert.match(
      missing.headers()["content-security-policy"],
      /default-src 'none'; script-src 'self';/,
    );
    await page.goto("/sign-in");
    await look(page, "sign-in");
  });

  it("trust mode keeps to loopback unless it is told otherwise", async (t) => {
    const refused = launch(["web", "--auth=trust", "--listen=0.0.0.0:0"]);
    assert.equal((await refused.ended)[0], 2);
    assert.match(refused.log, /expected a loopback address/);
    const status = (url) =>
      new Promise((resolve, reject) => {
        const options = { headers: { Host: "tasks.example" }, agent: false };
        request(`${url}sign-in`, options, (response) => resolve(response.resume().statusCode)).on(
          "error",
          reject,
        );
      });
    assert.equal(await status(dev.web_url), 403);
    assert.equal(await status((await gateway(t, ["--trust-remote"])).web_url), 200);
  });
}
