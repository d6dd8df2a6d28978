import { execFileSync } from 'node:child_process';
import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './programs.js';
import { scratchFolder } from './scratch.js';

/** What a fresh clone would hold if the working tree were committed: nothing installed, nothing built. */
export function freshClone() {
  const clone = join(scratchFolder({ onDisk: true }), 'tenantry');
  const git = (cwd: string, ...args: string[]) => execFileSync('git', args, { cwd, encoding: 'utf8' });
  const files = git(ROOT, 'ls-files', '-z', '--cached', '--others', '--exclude-standard').split('\0');
  for (const file of files.filter((name) => name && existsSync(join(ROOT, name))))
    cpSync(join(ROOT, file), join(clone, file));
  git(clone, 'init', '-q');
  git(clone, 'add', '-A');
  git(
    clone,
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.com',
    '-c',
    'commit.gpgsign=false',
    'commit',
    '-qm',
    'Copy',
  );
  return clone;
}

/** npm's own settings, such as a registry, without those that describe the script that runs the tests. */
export function npmEnv() {
  const kept = /^npm_config_(registry|cache|userconfig|cafile|proxy|https_proxy|noproxy)$/i;
  const settings = Object.entries(process.env).filter(([name]) => kept.test(name));
  return { ...Object.fromEntries(settings), npm_config_prefer_offline: 'true', npm_config_audit: 'false' };
}
