/** `npm run reference` writes the manual's generated pages. With `--check` it fails if one is stale instead. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ensureDependencies } from '../dependencies.js';
import { fail, ROOT } from '../root.js';
import { referencePages } from './pages.js';

ensureDependencies({ dev: false });
for (const [path, text] of Object.entries(await referencePages())) {
  if (!process.argv.includes('--check')) writeFileSync(join(ROOT, path), text);
  else if (readFileSync(join(ROOT, path), 'utf8') !== text) fail(`${path} is stale; run \`npm run reference\`.`);
}
