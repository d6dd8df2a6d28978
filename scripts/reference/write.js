/** `npm run reference` */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ensureDependencies } from '../dependencies.js';
import { ROOT } from '../root.js';
import { referencePages } from './pages.js';

ensureDependencies({ dev: false });
for (const [path, text] of Object.entries(await referencePages())) writeFileSync(join(ROOT, path), text);
