import type { Queries } from '../../../engine/queries.js';
import { unbuilt } from '../unbuilt.js';

export const queries: Queries = { parse: unbuilt<Queries>('queries over HTTP').parse, errorName: () => undefined };
