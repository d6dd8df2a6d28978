import type { Subject } from '../subject.js';
import { importSchema } from './schema-route.js';
import { splitData } from './split-job.js';
import { analyzeData, importData, importFull } from './split-routes.js';
import { getImportStatus } from './status.js';

export const imports: Subject = {
  name: 'Imports',
  routes: [importSchema, analyzeData, importData, importFull, getImportStatus],
  jobs: [splitData],
};
