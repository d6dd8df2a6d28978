import { existsSync } from 'node:fs';
import { generateApiTypes } from './api-types.js';
import { ensureDependencies } from './dependencies.js';
import { succeeds } from './root.js';

ensureDependencies({ dev: true });
await generateApiTypes();
const projects = ['tsconfig.json', 'dashboard/tsconfig.json'].filter((project) => existsSync(project));
const passed = projects.map((project) => succeeds('node_modules/.bin/tsc', ['-p', project]));
process.exit(passed.every(Boolean) ? 0 : 1);
