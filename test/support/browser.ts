import { chromium } from 'playwright-core';
import { programPath } from './programs.js';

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
  const executablePath = process.env.CHROMIUM ?? programPath('chromium');
  const browser = await chromium.launch({ executablePath, args: QUIET });
  t.teardown(() => browser.close());
  return browser;
}
