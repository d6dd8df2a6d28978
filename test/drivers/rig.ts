import { spawn } from 'node:child_process';
import { cpSync, existsSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Test } from 'tap';
import { countBackends } from '../support/backends.js';
import { query } from '../support/postgres.js';
import { cleanEnv, ROOT, run } from '../support/programs.js';
import { atExit, scratchFolder } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';

export const POOL_SIZE = 2;
export type Rig = Awaited<ReturnType<typeof startRig>>;

/** A node and an account, whose databases have fewer backends than any of the sample applications has connections. */
export async function startRig(t: Test) {
  const node = await startTenantry(t);
  const account = await node.signUp();
  return {
    node,
    account,
    query,
    ddlRefusal,
    async workspace(name: string, ddl = '') {
      const workspace = await account.workspace(name, { ddl });
      await account.post(`/workspaces/${name}/settings`, { pool_size: POOL_SIZE });
      return workspace;
    },
    async backendsOf(url: string) {
      const database = new URL(await node.physicalUrl(url)).pathname.slice(1);
      return countBackends(node.serverUrl, `datname = '${database}'`);
    },
    sample: (name: string) => new Sample(name, { NODE_EXTRA_CA_CERTS: join(node.dataDir, 'ca.pem') }),
  };
}

/** The refusal of DDL, with the hint that names the blueprint's workspace. */
export const ddlRefusal = (blueprint: string) =>
  new RegExp(
    `42501 DDL not allowed on tenant databases.*${blueprint}_workspace.*POST /deployments.*no migrate or sync step`,
  );

/** A copy of one of the projects in `apps`, as its developer would have it. Files in `overlay` replace or add to its own. */
export class Sample {
  readonly folder: string;
  readonly #sources: string[];

  constructor(
    readonly name: string,
    readonly env: NodeJS.ProcessEnv,
    overlay?: string,
  ) {
    const roots = [join(import.meta.dirname, 'apps'), ...(overlay ? [overlay] : [])];
    this.#sources = roots.map((root) => join(root, name)).filter(existsSync);
    const parent = scratchFolder();
    this.folder = join(parent, name);
    cpSync(join(import.meta.dirname, 'apps/serve.js'), join(parent, 'serve.js'));
    for (const source of this.#sources) {
      cpSync(source, this.folder, { recursive: true, filter: (path) => !/[-_]byline\./.test(basename(path)) });
    }
    symlinkSync(join(ROOT, 'node_modules'), join(parent, 'node_modules'));
    for (const folder of [parent, this.folder]) writeFileSync(join(folder, 'package.json'), '{"type": "module"}');
  }

  /** Adds a file of the second migration, which a new copy lacks. */
  add(path: string, as = path) {
    cpSync(this.#sources.map((source) => join(source, path)).findLast(existsSync)!, join(this.folder, as));
  }

  /** As `npx` would run it, or Python. */
  async try(url: string, command: string) {
    const [tool, ...args] = command.split(' ');
    const [program, script] = tool.endsWith('.py')
      ? ['/usr/bin/python3', tool]
      : [process.execPath, join(ROOT, 'node_modules/.bin', tool)];
    const { code, stdout, stderr } = await run(program, [script, ...args], {
      cwd: this.folder,
      env: { ...this.env, DATABASE_URL: url },
    });
    return { code, output: stdout + stderr };
  }

  /** The output of a command that must succeed. */
  async run(url: string, command: string) {
    const { code, output } = await this.try(url, command);
    if (code !== 0) throw new Error(`${command} ended with ${code}: ${output}`);
    return output;
  }

  /** Starts the application, and gives the function that has it carry out a command. See `apps/serve.js`. */
  start(t: Test, url: string, [program, ...args] = [process.execPath, 'app.js']) {
    const env = cleanEnv({ ...this.env, DATABASE_URL: url });
    const child = spawn(program, args, { cwd: this.folder, env });
    atExit(() => child.kill('SIGKILL'));
    t.teardown(() => child.kill());
    let complaints = '';
    child.stderr.setEncoding('utf8').on('data', (text) => (complaints += text));
    child.stdin.on('error', () => {});
    const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
    return async (...words: string[]): Promise<string> => {
      child.stdin.write(`${words.join('\t')}\n`);
      const { value, done } = await lines.next();
      if (done) throw new Error(`${this.name} ended: ${complaints}`);
      if (!value.startsWith('ok ')) throw new Error(value);
      return value.slice('ok '.length);
    };
  }
}

export type App = ReturnType<Sample['start']>;
