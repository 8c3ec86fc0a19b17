import { existsSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { pathToFileURL } from "node:url";
import { type Browser, chromium } from "playwright-core";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { sweep } from "../../src/index.js";
import { runPage } from "../../src/report/html/run.js";
import { sweepPage } from "../../src/report/html/sweep.js";
import { HOSTILE, withHostileText } from "../support/reports.js";
import { prepareRun, readJson } from "../support/runs.js";
import { scratchFolders } from "../support/scratch.js";

const onPath = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium"));
const executablePath = process.env.MTCLI_CHROMIUM || onPath.find((path) => existsSync(path));
if (!executablePath && process.env.CI) throw new Error("Chromium is missing. Install it, or set MTCLI_CHROMIUM.");

const scratch = scratchFolders();

describe.skipIf(!executablePath)("report.html in Chromium", () => {
  const files: Record<string, string> = {};
  let browser: Browser;

  beforeAll(async () => {
    const report = await sweep({
      ...(await prepareRun(scratch())),
      modes: ["prune", "bypass", "distill", "quantize"],
      prune: { ffn_size: 32 },
      bypass: { training_tokens: 256 },
      distill: { training_tokens: 256 },
      export: ["hf", "onnx"],
      fidelity: { max_new_tokens: 4, max_kl: 100 },
      sweep: { grid: { "quantize.scheme": ["w4a16", "w8a16"] } },
    });
    const { output, points } = report;
    files.sweep = join(output, "report.html");
    files.run = join(output, points[0].folder, "report.html");
    const hostile = points.map((point) => ({ ...point, settings: { [HOSTILE]: HOSTILE }, message: HOSTILE }));
    const pages = {
      "hostile run": runPage(withHostileText(readJson(output, points[0].folder, "report.json"))),
      "hostile sweep": sweepPage({ ...report, points: hostile }),
    };
    for (const [name, page] of Object.entries(pages)) {
      files[name] = join(output, `${name}.html`);
      // Without its policy, so that the escaping is tested by itself.
      writeFileSync(files[name], page.replace(/<meta http-equiv.*/, ""));
    }
    browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  });
  afterAll(() => browser?.close());

  test.each(["run", "sweep", "hostile run", "hostile sweep"])(
    "the %s's page is quiet, inert and fits",
    async (name) => {
      const page = await browser.newPage();
      const events: string[] = [];
      page.on("console", (message) => events.push(message.text()));
      page.on("pageerror", (error) => events.push(error.message));
      page.on("request", (request) => events.push(request.url()));
      page.on("dialog", (dialog) => {
        events.push("a dialog");
        return dialog.dismiss();
      });
      const { href } = pathToFileURL(files[name]);
      await page.goto(href);

      const backgrounds = new Set<unknown>();
      for (const colorScheme of ["light", "dark"] as const) {
        await page.emulateMedia({ colorScheme });
        backgrounds.add(await page.evaluate("getComputedStyle(document.body).backgroundColor"));
        for (const width of [320, 1280]) {
          await page.setViewportSize({ width, height: 800 });
          expect(await page.evaluate("document.documentElement.scrollWidth")).toBeLessThanOrEqual(width);
          expect((await page.locator("figure > svg").first().boundingBox())?.height).toBeGreaterThan(100);
        }
      }
      expect(backgrounds.size).toBe(2);
      expect(await page.locator("script, img").count()).toBe(0);
      expect((await page.locator("main").innerText()).includes(HOSTILE)).toBe(name.startsWith("hostile"));
      expect(events).toEqual([href]);
      await page.close();
    },
  );

  test("a sweep's page leads to each run's, with scripts off", async () => {
    const page = await browser.newPage({ javaScriptEnabled: false });
    await page.goto(pathToFileURL(files.sweep).href);
    await page.getByRole("link", { name: "1 · report" }).click();
    expect(await page.locator("h1").innerText()).toBe("model: prune → bypass → distill → quantize");
    await page.close();
  });
});
