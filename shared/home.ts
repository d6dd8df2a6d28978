import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Config } from './config/config.js';
import { codeOf, SetupError } from './errors.js';
import { readIfPresent, readOrCreate, replaceFile } from './files.js';
import { randomHex } from './secrets/tokens.js';

/** The layout of the data directory as a whole. In format 1 the embedded catalog shares a cluster with tenants. */
const FORMAT = 2;

/** This node's data directory. */
export interface Home {
  id: string;
  /** Whether an embedded catalog gets a cluster of its own. */
  catalogApart: boolean;
  masterKey: string;
  /** For `tenantry restore`, whose catalog may be from before a rotation. Newest first. */
  olderKeys?: string[];
  operatorToken: string;
  /** The file of a master key that was generated just now. */
  newKeyFile?: string;
}

export async function openHome(config: Config): Promise<Home> {
  try {
    // Others may pass through but not list: started as root, clusters inside run as another user.
    await mkdir(config.dataDir, { recursive: true, mode: 0o711 });
    const keyFile = masterKeyFile(config);
    return {
      newKeyFile: config.masterKey || existsSync(keyFile) ? undefined : keyFile,
      ...(await readIdentity(config.dataDir)),
      masterKey: config.masterKey ?? (await readSecret(keyFile, /^[0-9a-f]{64}$/i)),
      operatorToken: config.operatorToken ?? (await readSecret(join(config.dataDir, 'operator.token'), /^\S+$/)),
    };
  } catch (error) {
    if (!codeOf(error)) throw error;
    throw new SetupError(
      `The data directory ${config.dataDir} cannot be used (${codeOf(error)}); set TENANTRY_DATA_DIR to a folder you can write.`,
    );
  }
}

export function masterKeyFile(config: Config): string {
  return join(config.dataDir, 'master.key');
}

/** Puts a rotated key in the old one's file, unless the settings give the key. */
export async function keepMasterKey(config: Config, key: string): Promise<void> {
  const path = masterKeyFile(config);
  if (!config.masterKey && (await readIfPresent(path))?.trim() !== key) await replaceFile(path, `${key}\n`);
}

async function readIdentity(dataDir: string): Promise<Pick<Home, 'id' | 'catalogApart'>> {
  const path = join(dataDir, 'tenantry.json');
  const text = await readOrCreate(path, () => `${JSON.stringify({ format: FORMAT, id: randomUUID() })}\n`);
  let identity: { format: number; id: string };
  try {
    identity = JSON.parse(text);
  } catch {
    throw new SetupError(`${path} is damaged; restore it from a copy of the data directory.`);
  }
  if (identity.format <= FORMAT) return { id: identity.id, catalogApart: identity.format >= 2 };
  throw new SetupError(`The data directory ${dataDir} was written by a newer Tenantry; upgrade this node.`);
}

async function readSecret(path: string, shape: RegExp): Promise<string> {
  const secret = (await readOrCreate(path, () => `${randomHex(32)}\n`)).trim();
  if (!shape.test(secret)) throw new SetupError(`${path} is damaged; restore it from your copy.`);
  return secret;
}
