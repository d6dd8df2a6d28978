import { readFile } from 'node:fs/promises';
import { createInterface } from 'node:readline/promises';
import { Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { codeOf } from '../../shared/errors.js';
import { CommandError, EXIT } from '../exit.js';

/** Asks on the terminal. Where there is none, `otherwise` says how to give the answer. */
export async function ask(question: string, otherwise: string, { hidden = false } = {}): Promise<string> {
  if (!process.stdin.isTTY) throw new CommandError(otherwise);
  const silence = new Writable({ write: (_chunk, _encoding, done) => done() });
  const terminal = createInterface({ input: process.stdin, output: hidden ? silence : process.stderr, terminal: true });
  if (hidden) process.stderr.write(question);
  try {
    return await new Promise((resolve, reject) => {
      const cancel = (): void => reject(new CommandError('Cancelled.', EXIT.failed));
      terminal
        .on('close', cancel)
        .question(hidden ? '' : question)
        .then(resolve, cancel);
    });
  } finally {
    terminal.close();
    if (hidden) process.stderr.write('\n');
  }
}

/** Secrets come from the terminal, or a line each from standard input; never from an argument that others could see. */
export async function askSecrets<Labels extends string[]>(
  ...labels: Labels
): Promise<{ [At in keyof Labels]: string }> {
  const piped = process.stdin.isTTY ? undefined : (await readText('-')).split(/\r?\n/);
  const secrets: string[] = [];
  for (const label of labels) {
    const secret = piped ? piped.shift() : await ask(`${label}: `, '', { hidden: true });
    if (!secret) throw new CommandError(`${label} is missing; type it when asked, or pipe it to this command.`);
    secrets.push(secret);
  }
  return secrets as { [At in keyof Labels]: string };
}

export async function askSecret(label: string): Promise<string> {
  const [secret] = await askSecrets(label);
  return secret;
}

/** A file, or standard input for `-`, as UTF-8 or as the UTF-16 that Windows tools write. */
export async function readText(path: string): Promise<string> {
  const bytes = await (path === '-' ? buffer(process.stdin) : readFile(path)).catch((error: unknown) => {
    throw new CommandError(`Cannot read ${path} (${codeOf(error)}); check the path.`);
  });
  if (bytes.toString('latin1', 0, 5) === 'PGDMP') {
    throw new CommandError('This is an archive of pg_dump; turn it into SQL with `pg_restore --file schema.sql`.');
  }
  if (bytes.toString('hex', 0, 2) === '1f8b')
    throw new CommandError('This is compressed; pipe it through `gunzip -c`, and give - as the file.');
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)] ?? 'utf-8';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new CommandError(`${path === '-' ? 'The input' : path} is not UTF-8 text; save it in that encoding.`);
  }
}
