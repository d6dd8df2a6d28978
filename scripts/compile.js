import { createHash } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { ROOT } from './root.js';

const FOLDERS = ['admin', 'certs', 'cli', 'dashboard', 'proxy', 'shared'];
const STAMP = join(ROOT, 'dist/sources.sha256');

function sourceFiles() {
  return FOLDERS.flatMap((folder) => readdirSync(join(ROOT, folder), { recursive: true, withFileTypes: true }))
    .filter((entry) => entry.isFile() && !entry.name.endsWith('.generated.ts'))
    .map((entry) => relative(ROOT, join(entry.parentPath, entry.name)))
    .sort();
}

function fingerprint(files) {
  const hash = createHash('sha256');
  for (const file of [...files, 'package.json', 'scripts/compile.js'])
    hash.update(file).update(readFileSync(join(ROOT, file)));
  return hash.digest('hex');
}

/** Builds `dist/` unless it was built from these very sources. Types are the type checker's business. */
export async function ensureBuild() {
  const files = sourceFiles();
  const stamp = fingerprint(files);
  if (existsSync(STAMP) && readFileSync(STAMP, 'utf8') === stamp) return;
  const { build } = await import('esbuild');
  rmSync(join(ROOT, 'dist'), { recursive: true, force: true });
  const common = { absWorkingDir: ROOT, format: 'esm', logLevel: 'error' };
  const server = files.filter((file) => !file.startsWith('dashboard/'));
  const entryPoints = server.filter((file) => file.endsWith('.ts') && !file.endsWith('.d.ts'));
  await build({ ...common, entryPoints, outdir: 'dist', outbase: '.', platform: 'node', target: 'node20' });
  for (const file of server.filter((name) => !name.endsWith('.ts'))) cpSync(join(ROOT, file), join(ROOT, 'dist', file));
  await build({
    ...common,
    entryPoints: ['dashboard/main.tsx', 'dashboard/page.html', 'dashboard/icon.svg'],
    loader: { '.html': 'copy', '.svg': 'copy' },
    outdir: 'dist/dashboard',
    bundle: true,
    minify: true,
    target: 'es2022',
    // Given here because esbuild reads no tsconfig.json inside node_modules.
    jsx: 'automatic',
    jsxImportSource: 'preact',
  });
  writeFileSync(STAMP, stamp);
}
