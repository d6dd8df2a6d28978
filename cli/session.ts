import { join } from 'node:path';
import { isLoopback } from '../shared/addresses.js';
import { type Client, type ClientOptions, createClient } from '../shared/client/admin.js';
import { readIfPresent } from '../shared/files.js';
import { CommandError, EXIT } from './exit.js';
import { readProfile, type SavedLogin } from './profile.js';
import { type Column, fieldsText, printable, tableText, withoutEnvelope } from './terminal/output.js';
import { ask } from './terminal/prompt.js';

export interface CommonOptions {
  url?: string;
  project?: string;
  json?: boolean;
  yes?: boolean;
}

const setting = (name: string): string | undefined => process.env[name]?.trim() || undefined;

/** One run of a command: whom it talks to, as whom, and how it answers. */
export class Session {
  #projectFound = false;

  private constructor(
    readonly url: string,
    readonly saved: SavedLogin,
    readonly options: CommonOptions,
    private readonly key: string | undefined,
  ) {}

  static async open(options: CommonOptions): Promise<Session> {
    const profile = await readProfile();
    const local = `http://127.0.0.1:${setting('TENANTRY_ADMIN_PORT') ?? 4060}`;
    const url = normalizeUrl(options.url ?? setting('TENANTRY_URL') ?? profile.url ?? local);
    return new Session(url, profile.logins[url] ?? {}, options, setting('TENANTRY_API_KEY'));
  }

  /** A session in another project, with the key in `keyVariable` if that is set. A key never goes to another server. */
  async elsewhere(place: Pick<CommonOptions, 'project' | 'url'>, keyVariable?: string): Promise<Session> {
    const { project = this.options.project, url = this.url } = place;
    const other = await Session.open({ ...this.options, project, url });
    const key = (keyVariable && setting(keyVariable)) ?? (other.url === this.url ? this.key : undefined);
    return new Session(other.url, other.saved, other.options, key);
  }

  get isLocal(): boolean {
    return isLoopback(new URL(this.url).hostname.replace(/^\[|\]$/g, ''));
  }

  get token(): string | undefined {
    return this.key ?? this.saved.token;
  }

  get keyOverridesLogin(): boolean {
    return this.key !== undefined;
  }

  /** The remembered project goes with the remembered login, not with a key from the environment. */
  get projectName(): string | undefined {
    return (
      this.options.project ?? setting('TENANTRY_PROJECT') ?? (this.keyOverridesLogin ? undefined : this.saved.project)
    );
  }

  get api(): Client {
    return this.apiWith({});
  }

  apiWith(options: Partial<ClientOptions>): Client {
    if (!this.token)
      throw new CommandError('You are not logged in; run `tenantry login`, or set TENANTRY_API_KEY.', EXIT.denied);
    const send = (request: Request): Promise<Response> => this.#sendInProject(request);
    return createClient({ url: this.url, token: this.token, project: this.projectName, fetch: send, ...options });
  }

  /** A key that is pinned to a project ignores the header, and would act there instead of in the one that was named. */
  async #sendInProject(request: Request): Promise<Response> {
    const { projectName, token } = this;
    if (!this.#projectFound && projectName && token?.startsWith('tdb_')) {
      const headers = { authorization: `Bearer ${token}` };
      const lookup = await fetch(`${this.url}/projects/${encodeURIComponent(projectName)}`, { headers });
      // A key of narrower scope gets 403 for its own project, and 404 for any other.
      if (!lookup.ok && lookup.status !== 403) return lookup;
      await lookup.body?.cancel();
      this.#projectFound = true;
    }
    return fetch(request);
  }

  as(token?: string): Client {
    return createClient({ url: this.url, token });
  }

  /** Beside a local server, its generated token is found in the data directory. */
  async operator(): Promise<Client> {
    const file = join(setting('TENANTRY_DATA_DIR') ?? '.tenantry', 'operator.token');
    const token =
      setting('TENANTRY_OPERATOR_TOKEN') ?? (this.isLocal && (await readIfPresent(file).catch(() => undefined)));
    if (!token) throw new CommandError('This command is for the operator; set TENANTRY_OPERATOR_TOKEN.', EXIT.denied);
    return this.as(token);
  }

  /** The named or else the current project, for routes that have it in their path. */
  async project(named?: string): Promise<{ id: string }> {
    return { id: named ?? this.projectName ?? (await this.api.get('/whoami')).project_id };
  }

  /** Prints a reply as JSON for scripts, or as `text` for people. */
  show(reply: object, text: string = fieldsText(reply)): void {
    console.log(this.options.json ? JSON.stringify(withoutEnvelope(reply), undefined, 2) : text);
  }

  /** Prints a reply as JSON, or one sentence about it. */
  done(reply: object, sentence: string): void {
    this.show(reply, printable(sentence));
  }

  /** Prints a whole list: these columns for people, and for scripts the items as they came. */
  async table<Row extends object>(
    items: AsyncIterable<Row> | Iterable<Row>,
    columns: Column<NoInfer<Row>>[],
  ): Promise<Row[]> {
    const rows: Row[] = [];
    for await (const item of items) rows.push(item);
    this.show(rows, rows.length > 0 ? tableText(rows, columns) : 'None.');
    return rows;
  }

  /** A remark for people, kept out of what scripts read. */
  remark(text: string): void {
    if (!this.options.json) console.error(printable(text));
  }

  warn(warnings: string[]): void {
    for (const warning of warnings) this.remark(`Warning: ${warning}`);
  }

  async confirm(consequence: string): Promise<void> {
    if (this.options.yes) return;
    const answer = await ask(`${printable(consequence)} Go on? [y/N] `, `${consequence} Add --yes to confirm.`);
    if (!/^y(es)?$/i.test(answer.trim())) throw new CommandError('Cancelled; nothing was changed.', EXIT.failed);
  }
}

function normalizeUrl(given: string): string {
  const text = given.trim();
  const scheme = text.includes('://') ? '' : /^(localhost|127\.|\[::1\])/i.test(text) ? 'http://' : 'https://';
  const url = URL.parse(scheme + text);
  if (!url || !/^https?:$/.test(url.protocol) || url.username) {
    throw new CommandError('The URL must be that of the admin port, such as http://localhost:4060.');
  }
  return `${url.origin}${url.pathname}`.replace('//localhost:', '//127.0.0.1:').replace(/\/+$/, '');
}
