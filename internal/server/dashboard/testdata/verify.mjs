import assert from "node:assert/strict";
import { signIn, withPage } from "./browser.mjs";

const { MARKUP } = process.env;

await withPage({ reducedMotion: "reduce", viewport: { width: 1400, height: 1000 } }, async (page) => {
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  const sees = (where, text) => where.getByText(text).first().waitFor();
  const press = (name) => page.getByRole("button", { name, exact: true }).first().click();
  const panel = page.locator('[data-key="verified"]');

  await signIn(page);
  await sees(page.locator('[data-key="doubts"]'), `doubted: ${MARKUP}`);
  await press("Verify");
  await press("A sample");
  await sees(panel, "1 missing");
  await sees(panel, "2 different");
  await sees(panel, `name: "plain" here, ${JSON.stringify(MARKUP)} at the source`);
  await sees(panel, `refused: ${MARKUP}`);
  await sees(page, /1\sdoubt, 1\swrong\srecord/);
  assert.equal(await page.locator('img[src="x"]').count(), 0);

  await page.setViewportSize({ width: 375, height: 700 });
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 375);

  await press("Verify");
  await press("Repair all");
  await sees(panel, "3 repaired");
  assert.deepEqual(faults, []);
});
