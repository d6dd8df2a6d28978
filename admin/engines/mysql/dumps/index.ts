import type { Dumps } from '../../../engine/dumps.js';
import { unbuilt } from '../unbuilt.js';

export const dumps: Dumps = unbuilt('backups');
