import type { Subject } from '../subject.js';
import { splitData } from './data/job.js';
import { analyzeData, importData, importFull } from './data/routes.js';
import { getImportStatus } from './data/status.js';
import { importSchema } from './schema/route.js';

export const imports: Subject = {
  name: 'Imports',
  routes: [importSchema, analyzeData, importData, importFull, getImportStatus],
  jobs: [splitData],
};
