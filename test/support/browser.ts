import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';

const NAMES = ['chromium', 'chromium-browser', 'google-chrome'];
/** Without these, Chromium calls home at every start. */
const QUIET = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
];

/** Starts the Chromium on PATH, or the one that CHROMIUM names, headless and with an empty profile. */
export async function startBrowser(t: { teardown(fn: () => unknown): void }) {
  const candidates = (process.env.PATH ?? '')
    .split(delimiter)
    .flatMap((folder) => NAMES.map((name) => join(folder, name)));
  const executablePath = process.env.CHROMIUM ?? candidates.find((path) => existsSync(path));
  if (!executablePath) throw new Error('This test needs Chromium: install it (apt install chromium), or set CHROMIUM.');
  const browser = await chromium.launch({ executablePath, args: QUIET });
  t.teardown(() => browser.close());
  return browser;
}
