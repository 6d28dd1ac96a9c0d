import { createRequire } from "node:module";

const { PACKAGES, BROWSER, URL, TOKEN } = process.env;
const { chromium } = createRequire(`${PACKAGES}/`)("playwright-core");

/** Calls use with the dashboard's sign-in page, and closes the browser afterwards. */
export async function withPage(options, use) {
  const browser = await chromium.launch({ executablePath: BROWSER, args: ["--disable-gpu", "--disable-quic"] });
  try {
    const page = await browser.newPage(options);
    page.setDefaultTimeout(+process.env.WAIT || 90_000);
    await page.goto(URL);
    await use(page);
  } finally {
    await browser.close();
  }
}

export async function signIn(page, token = TOKEN) {
  await page.getByLabel("api_token").fill(token);
  await page.getByRole("button", { name: "Sign in" }).click();
}
