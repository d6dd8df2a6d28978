import { link, open, readFile, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf } from './errors.js';
import { randomHex } from './secrets/tokens.js';

export async function readIfPresent(path: string): Promise<string | undefined> {
  try {
    return await readFile(path, 'utf8');
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

/** After a crash the file holds either the old text or the new. Only its owner can read it. */
export function replaceFile(path: string, text: string): Promise<void> {
  return writeBeside(path, text, rename);
}

/** The file's text, made first if there is none. Two processes that race get the same text. */
export async function readOrCreate(path: string, make: () => string): Promise<string> {
  const present = await readIfPresent(path);
  if (present !== undefined) return present;
  await writeBeside(path, make(), link).catch((error: unknown) => {
    if (codeOf(error) !== 'EEXIST') throw error;
  });
  return readFile(path, 'utf8');
}

async function writeBeside(path: string, text: string, publish: typeof rename): Promise<void> {
  const draft = `${path}.${randomHex(4)}.tmp`;
  try {
    const file = await open(draft, 'wx', 0o600);
    await file
      .writeFile(text)
      .then(() => file.sync())
      .finally(() => file.close());
    await publish(draft, path);
    const folder = await open(dirname(path), 'r');
    await folder.sync().finally(() => folder.close());
  } finally {
    await rm(draft, { force: true });
  }
}
