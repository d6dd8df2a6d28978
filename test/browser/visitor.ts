import type { Browser, BrowserContextOptions, Page } from 'playwright-core';
import type { Test } from 'tap';
import type { Account } from '../support/api.js';
import { until } from '../support/wait.js';

/** Runs in the page. A button says "Copied" too briefly to be sure of seeing it from outside. */
const WATCH_FOR_COPIED = `window.saidCopied = false;
  new MutationObserver((changes, observer) => {
    if (!changes.some(({ target }) => target.matches('button[aria-label=Copied]'))) return;
    window.saidCopied = true;
    observer.disconnect();
  }).observe(document.body, { subtree: true, attributeFilter: ['aria-label'] })`;

/** Someone at the dashboard, who finds things by their roles and labels. */
export class Visitor {
  /** Script errors, policy violations, requests to another origin, and failed requests. */
  readonly problems: string[] = [];
  projectId = '';

  constructor(
    readonly page: Page,
    readonly url: string,
  ) {
    page.setDefaultTimeout(90_000);
    page.on('pageerror', (error) => this.problems.push(String(error)));
    page.on('dialog', (dialog) => {
      this.problems.push(`a script opened a box: ${dialog.message()}`);
      return dialog.dismiss();
    });
    page.on('console', (message) => {
      const isFailedRequest = message.text().startsWith('Failed to load resource');
      if (['error', 'warning'].includes(message.type()) && !isFailedRequest) this.problems.push(message.text());
    });
    page.on('request', (request) => {
      if (new URL(request.url()).origin !== url) this.problems.push(`left the origin: ${request.url()}`);
    });
    page.on('response', (response) => {
      if (response.status() >= 400) this.problems.push(`${response.status()} ${new URL(response.url()).pathname}`);
    });
  }

  /** A new browser profile. The test fails if it ends with problems that it has not taken. */
  static async arrive(t: Test, browser: Browser, url: string, options: BrowserContextOptions = {}) {
    const context = await browser.newContext({ permissions: ['clipboard-read', 'clipboard-write'], ...options });
    const visitor = new Visitor(await context.newPage(), url);
    t.teardown(async () => {
      await context.close();
      if (visitor.problems.length > 0) throw new Error(`The page had problems:\n${visitor.problems.join('\n')}`);
    });
    return visitor;
  }

  static async loggedIn(t: Test, browser: Browser, account: Account, options: BrowserContextOptions = {}) {
    const visitor = await Visitor.arrive(t, browser, account.baseUrl, options);
    await visitor.page.goto(account.baseUrl);
    await visitor.fill({ Email: account.login.email, Password: account.login.password });
    await visitor.press('Log in');
    await visitor.page.getByRole('button', { name: 'Switch project' }).waitFor();
    visitor.projectId = account.projectId;
    return visitor;
  }

  takeProblems() {
    return this.problems.splice(0);
  }

  get dialog() {
    return this.page.getByRole('dialog');
  }

  open(place: string) {
    return this.page.goto(`${this.url}/#/${this.projectId}/${place}`);
  }

  /** Once the page with this title has loaded all of its parts. */
  async settledAt(title: string) {
    await this.page.getByRole('heading', { level: 1, name: title, exact: true }).waitFor();
    await this.page.locator('.skeleton, [aria-busy=true]').first().waitFor({ state: 'detached' });
  }

  async fill(fields: Record<string, string>) {
    for (const [label, value] of Object.entries(fields)) await this.page.getByLabel(label, { exact: true }).fill(value);
  }

  choose(label: string, value: string) {
    return this.page.getByRole('combobox', { name: label, exact: true }).selectOption(value);
  }

  press(name: string) {
    return this.page.getByRole('button', { name, exact: true }).click();
  }

  /** Presses the dialog's button, and waits for that dialog to go. */
  async confirm(name: string) {
    const button = this.dialog.getByRole('button', { name, exact: true });
    await button.click();
    await button.waitFor({ state: 'detached' });
  }

  sees(text: string | RegExp) {
    return this.page.getByText(text).filter({ visible: true }).first().waitFor();
  }

  /** Waits until the status beside the page's title reads so. */
  seesStatus(status: string) {
    return this.page.locator('.title').getByText(status, { exact: true }).waitFor();
  }

  row(text: string | RegExp) {
    return this.page.getByRole('row').filter({ hasText: text });
  }

  async copy(label: string) {
    await this.page.evaluate('navigator.clipboard.writeText("")');
    await this.page.evaluate(WATCH_FOR_COPIED);
    await this.press(`Copy ${label}`);
    await until('the button says Copied', () => this.page.evaluate('window.saidCopied'));
    return this.page.evaluate<string>('navigator.clipboard.readText()');
  }
}
