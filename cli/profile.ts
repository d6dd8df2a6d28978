import { mkdir } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { readIfPresent, replaceFile } from '../shared/files.js';
import { CommandError, EXIT } from './exit.js';

const FORMAT = 1;

export interface SavedLogin {
  token?: string;
  project?: string;
}

/** What the command remembers. Logins are kept by URL, so that a token never goes to another server. */
export interface Profile {
  format: number;
  url?: string;
  logins: Record<string, SavedLogin | undefined>;
}

function profilePath(): string {
  return join(process.env.XDG_CONFIG_HOME || join(homedir(), '.config'), 'tenantry', 'profile.json');
}

export async function readProfile(): Promise<Profile> {
  const text = await readIfPresent(profilePath());
  let profile: Profile;
  try {
    profile = { format: FORMAT, logins: {}, ...JSON.parse(text?.trim() || '{}') };
  } catch {
    throw new CommandError(`${profilePath()} is damaged; delete it and log in again.`, EXIT.failed);
  }
  if (profile.format <= FORMAT) return profile;
  throw new CommandError(`${profilePath()} was written by a newer Tenantry; upgrade this one.`, EXIT.failed);
}

/** Makes `url` the server that later commands use, with this login. */
export async function saveLogin(url: string, login: SavedLogin): Promise<void> {
  const profile = await readProfile();
  await mkdir(dirname(profilePath()), { recursive: true, mode: 0o700 });
  const saved: Profile = { ...profile, url, logins: { ...profile.logins, [url]: login } };
  await replaceFile(profilePath(), `${JSON.stringify(saved, undefined, 2)}\n`);
}
