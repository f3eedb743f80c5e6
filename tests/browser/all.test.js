// The topics share one process, so that the servers and the browser start once.

import { after, before, describe } from "node:test";
import access from "./access.js";
import custom from "./custom.js";
import forms from "./forms.js";
import instances from "./instances.js";
import outages from "./outages.js";
import { setUp, tearDown } from "./support.js";
import worklist from "./worklist.js";

describe("the browser gateway", () => {
  before(setUp);
  after(tearDown);
  describe("in use", { concurrency: 2 }, () => {
    for (const topic of [worklist, forms, custom, instances, access]) topic();
  });
  // These stop the engine, so nothing else may run beside them.
  describe("in an outage", outages);
});
