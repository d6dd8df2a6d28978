import type { Replication } from '../../../engine/replication.js';
import { unbuilt } from '../unbuilt.js';

export const replication: Replication = unbuilt('live moves');
