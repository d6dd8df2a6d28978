import type { Subject } from '../subject.js';
import { listEvents } from './list.js';

export const audit: Subject = { name: 'Audit', routes: [listEvents] };
