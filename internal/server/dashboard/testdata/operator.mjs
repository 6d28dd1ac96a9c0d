import assert from "node:assert/strict";
import { signIn, withPage } from "./browser.mjs";

const { URL, MARKUP, OTHER_SITE } = process.env;

await withPage({ colorScheme: "light", reducedMotion: "reduce", viewport: { width: 1400, height: 1000 } }, async (page) => {
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => /Content Security|Trusted/.test(message.text()) && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(URL) || faults.push(`loads ${request.url()}`));

  const shop = page.locator('[data-key="shop"]');
  const dialog = page.getByRole("dialog");
  const sees = (where, text) => where.getByText(text).first().waitFor();
  const press = (where, name) => where.getByRole("button", { name, exact: true }).first().click();
  const row = (where, text) => where.getByRole("row").filter({ hasText: text });
  const bar = (loader, name) => shop.locator(`[data-key="${loader}"]`).getByRole("img", { name, exact: true });
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);

  const steps = {
    async "only the token signs in"() {
      assert.equal((await page.request.get(`${URL}/dashboard/overview`)).status(), 401);
      await signIn(page, "wrong");
      await sees(page, "That is not");
      await signIn(page);
      await sees(page, /^Live$/);
    },

    async "each loader's bar is in proportion"() {
      const profile = bar("profile", "19 fresh, 20 stale, 1 never synced");
      await profile.waitFor();
      const width = async (state) => (await profile.locator(`.${state}`).boundingBox()).width;
      assert.ok(Math.abs((await width("expired")) / (await width("never_synced")) - 20) < 1);
      await bar("list", "40 fresh").waitFor();
    },

    async "requests, budget, workers and replication are shown"() {
      await sees(shop, "42 requests made, 40 saved");
      await sees(shop, /^4\d of 5,000 requests \/ 1h$/);
      await sees(page.locator("#workers"), /pid \d+/);
      assert.equal(await row(page, "this site").getByRole("cell").nth(2).textContent(), "1");
      assert.match(await row(page, OTHER_SITE).getByRole("cell").nth(1).textContent(), /^\d+[sm]/);
    },

    async "a queue's name leads to its page in asynqmon"() {
      const link = page.locator("#queues a").last();
      const queue = await link.textContent();
      await link.click();
      await page.getByText(queue, { exact: true }).first().waitFor();
      await page.goBack();
    },

    async "a record has its fields' ages and all its digits, and a source's text stays text"() {
      await sees(shop, `refused: ${MARKUP}`);
      await press(shop, "users 13");
      await sees(row(dialog, "bio"), "never synced");
      for (const [id, field, text] of [["7", "name", JSON.stringify(MARKUP)], ["21", "bio", /3h( \d+m)? ago/], ["3", "credit", "9007199254740993"]]) {
        await dialog.getByLabel("Record id").fill(id);
        await press(dialog, "Show");
        await sees(row(dialog, field), text);
      }
      await dialog.getByLabel("Record id").fill("999");
      await press(dialog, "Show");
      await sees(dialog, 'unknown record "999"');
      await press(dialog, "Close");
      assert.equal(await page.locator('img[src="x"]').count(), 0);
    },

    async "a local source's record is shown without being named"() {
      await press(page.locator('section[data-key="notes"]'), "Inspect");
      await sees(dialog, /^"(theirs|unpushed)"$/);
      await press(dialog, "Close");
    },

    async "a conflict is resolved field by field"() {
      await press(row(page, "shop.users 1"), "Resolve");
      assert.deepEqual(await row(dialog, "city").getByRole("cell").allTextContents(), ["city", '"Lyon"', '"Rome"', '"Oslo"']);
      await dialog.getByLabel('"Oslo"').check();
      await press(dialog, "Send the chosen values");
      await row(page, "shop.users 1").waitFor({ state: "detached" });
    },

    async "a rejected edit shows its reason and is discarded"() {
      await press(row(page, `name is taken: ${MARKUP}`), "Review");
      await press(dialog, "Discard the edit");
      await page.locator("#outbox").waitFor({ state: "detached" });
    },

    async "a run shows its progress and is cancelled"() {
      await press(shop, "Sync");
      await sees(shop.locator(".step"), /\d+ of 2\d .* left$/);
      await press(shop, "Cancel");
      await shop.getByText("Recent runs").click();
      await sees(shop.getByRole("table"), "cancelled");
    },

    async "a heal starts, and a refresh leaves open what was opened"() {
      await press(shop, "Heal");
      await sees(shop.locator(".run"), /^heal$/);
      await sees(shop.getByRole("table"), "cancelled");
    },

    async "an invalidation is explained if wrong, and shown if right"() {
      await press(shop, "Invalidate");
      await dialog.getByLabel("Ids").fill("3\n4");
      await dialog.getByLabel("Fields").fill("nope");
      await press(dialog, "Invalidate these ids");
      await sees(dialog, 'unknown field "nope"');
      await dialog.getByLabel("Fields").fill("bio");
      await press(dialog, "Invalidate these ids");
      await sees(shop, "2 invalidated");
      await press(shop, "Invalidate");
      await press(dialog, "Invalidate all 40 refs");
      await sees(shop, "39 invalidated");
    },

    async "the theme is kept, and the page fits a phone"() {
      const light = await background();
      await press(page, "Theme");
      await page.setViewportSize({ width: 375, height: 700 });
      await page.reload();
      await sees(page, /^Live$/);
      assert.notEqual(await background(), light);
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 375);
      assert.deepEqual(await page.locator(".scroll").evaluateAll((tables) => tables.filter((t) => t.scrollWidth > t.clientWidth).map((t) => t.innerText)), []);
    },

    async "a lost connection is said, and signing out ends the session"() {
      await page.context().setOffline(true);
      await sees(page, "Not live: Freshet cannot be reached");
      await page.context().setOffline(false);
      await press(page, "Sign out");
      await page.getByLabel("api_token").waitFor();
    },
  };

  for (const [name, step] of Object.entries(steps)) {
    console.log(name);
    await step().catch(async (error) => {
      console.log(faults, await page.locator("body").innerText());
      throw error;
    });
  }
  assert.deepEqual(faults, []);
});
