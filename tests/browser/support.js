// One deployment and one Chromium for all browser tests: the built program on real servers.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { chromium } from "playwright-core";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const BUILT = resolve(ROOT, process.env.CARGO_TARGET_DIR ?? "target", "debug");
const PROGRAM = join(BUILT, "anabranch");
/** Only a failing test waits this long. */
const PATIENCE = Number(process.env.PATIENCE ?? 45_000);
/** Text that does harm wherever it is not treated as text. */
export const HOSTILE = `<img src=x onerror="document.title='hit'">&amp;</textarea></text>`;

const folder = mkdtempSync(join(tmpdir(), "browser-"));
const running = new Set();
const environment = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !name.startsWith("ANABRANCH_")),
);
let browser;
/** The addresses that `anabranch dev` has printed, and its process. */
export let dev;

/** Repeats `check` until it no longer throws. */
export async function eventually(check) {
  for (const deadline = Date.now() + PATIENCE; ; await pause(40)) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

export const until = (probe, expected) =>
  eventually(async () => assert.deepEqual(await probe(), expected));

/** Starts a program in the background. */
export function launch(args, settings = {}, program = PROGRAM) {
  const child = spawn(program, args, { cwd: folder, env: { ...environment, ...settings } });
  const ended = once(child, "close");
  const handle = {
    out: "",
    log: "",
    ended,
    signal: (name) => child.kill(name),
    says: (pattern) => eventually(() => assert.match(handle.out + handle.log, pattern)),
    async stop(name = "SIGINT") {
      child.kill("SIGCONT");
      child.kill(name);
      running.delete(handle);
      return (await ended)[0];
    },
  };
  child.stdout.on("data", (chunk) => {
    handle.out += chunk;
  });
  child.stderr.on("data", (chunk) => {
    handle.log += chunk;
  });
  running.add(handle);
  return handle;
}

async function serve(args, settings) {
  const server = launch([...args, "--json"], settings);
  await server.says(/\n\}/);
  return Object.assign(server, JSON.parse(server.out));
}

/** A gateway of the test's own. */
export async function gateway(t, args = [], settings = {}) {
  const all = { ANABRANCH_AUTH: "trust", ANABRANCH_WEB_LISTEN: "127.0.0.1:0", ...settings };
  const server = await serve(["web", ...args], all);
  t.after(() => server.stop());
  return server;
}

export async function call(operation, body, settings = {}) {
  const options = { cwd: folder, env: { ...environment, ...settings } };
  const args = ["call", operation, JSON.stringify(body), "--json", "--timeout=45"];
  return JSON.parse((await promisify(execFile)(PROGRAM, args, options)).stdout);
}

export const get = (instance) => call("instance.get", { instance });
export const reaches = (instance, node, state) =>
  until(async () => (await get(instance)).nodes[node].state, state);

let count = 0;

/** Deploys a template under a new name, with two agents of its own in the role of that name. */
export async function scene(make) {
  const name = `p${++count}`;
  const agents = [`ann${count}`, `bob${count}`];
  await call("org.put", { agents: agents.map((id) => ({ id, roles: [name] })) });
  const task = (id, more) => ({ id, type: "task", assign: { role: name }, ...more });
  const template = { name, starters: { role: name }, ...make(task, agents) };
  await call("template.deploy", { templates: [template] });
  const start = async (inputs = {}, key) =>
    (await call("instance.start", { template: name, inputs, key })).instance;
  return { name, agents, start };
}

/** A tab in a browser of its own. A script's error or a breach of the policy fails the test. */
export async function tab(t, url = dev.web_url, options = {}) {
  const context = await browser.newContext({ baseURL: url, timezoneId: "UTC", ...options });
  context.setDefaultTimeout(PATIENCE);
  const faults = [];
  context.on("weberror", (error) => faults.push(error.error().message));
  context.on("console", (line) => {
    if (/Content.Security.Policy/i.test(line.text())) faults.push(line.text());
  });
  t.after(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  return context.newPage();
}

export const button = (page, name) => page.getByRole("button", { name, exact: true });
export const link = (page, name) => page.getByRole("link", { name, exact: true });
export const field = (page, name) => page.getByLabel(name, { exact: true });
export const sees = (page, text) =>
  page.getByText(text).filter({ visible: true }).first().waitFor();
export const titles = (page) => page.locator(".list .title").allTextContents();

export async function signIn(t, agent, url, options) {
  const page = await tab(t, url, options);
  await page.goto("/");
  await field(page, "Agent").fill(agent);
  await button(page, "Sign in").click();
  await page.getByRole("heading", { name: "Worklist" }).waitFor();
  await page.waitForLoadState();
  return page;
}

/** From the worklist to a task's open form. */
export async function begin(page, title, how = "Start") {
  await link(page, title).click();
  await page.waitForURL(/tasks/);
  await button(page, how).click();
  await page.waitForURL(/work/);
}

/** Checks that the page fits a phone. With SCREENSHOTS set to a folder, also saves pictures there. */
export async function look(page, name) {
  const usual = page.viewportSize();
  for (const [kind, width] of [
    ["phone", 375],
    ["desktop", usual.width],
  ]) {
    await page.setViewportSize({ width, height: usual.height });
    const needed = await page.evaluate(() => document.documentElement.scrollWidth);
    if (process.env.SCREENSHOTS) {
      const path = join(process.env.SCREENSHOTS, `${name}-${kind}.png`);
      await page.screenshot({ path, fullPage: true, caret: "initial" });
    }
    assert.ok(needed <= width, `${name} needs ${needed} pixels of ${width}`);
  }
}

function findChromium() {
  const folders = (process.env.PATH ?? "").split(delimiter);
  // The headless shell is the same browser without its windows, and starts a page much faster.
  const places = ["chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"]
    .flatMap((name) => folders.map((each) => join(each, name)))
    .concat("/Applications/Google Chrome.app/Contents/MacOS/Google Chrome");
  const found = process.env.CHROMIUM ?? places.find(existsSync);
  assert.ok(found, "expected Chromium on the PATH or in CHROMIUM; run `deploy/setup.sh test`");
  return found;
}

export async function setUp() {
  [dev, browser] = await Promise.all([
    serve(["dev", "--nats-port=0", "--web-port=0", "--upload-limit=1"]),
    chromium.launch({ executablePath: findChromium(), args: ["--disable-gpu", "--disable-quic"] }),
  ]);
  // Without it, a command would try the default address if `dev` had ended.
  environment.ANABRANCH_NATS_URL = dev.nats_url;
}

export async function tearDown() {
  await browser?.close();
  for (const program of [...running].reverse()) await program.stop();
  rmSync(folder, { recursive: true, force: true });
  assert.doesNotMatch(dev.log, /panicked/);
}
