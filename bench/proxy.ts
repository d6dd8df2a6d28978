/**
 * The proxy at its default settings against PgBouncer with as many backends, in alternating rounds. Linux only.
 * `npm run bench -- proxy [row ...] [--rounds 5] [--seconds 2] [--tenants 1000] [--clients 10000]`
 * `proxy update --rounds 1` is a brief look at one row. The proxy inherits TENANTRY_ settings and NODE_OPTIONS.
 */
import { numberFlags } from './measure.js';
import { buildRig } from './proxy-rig/rig.js';
import { tenancyRows } from './proxy-rig/tenancy.js';
import { throughputRows } from './proxy-rig/throughput.js';

// Memory comes first, while the proxy has no freed memory to use again.
const { memory, ...laterRows } = tenancyRows;
const ROWS = { memory, ...throughputRows, ...laterRows };
/** It takes minutes and gigabytes. */
const ONLY_BY_NAME = 'tenants';

const { words: chosen, ...options } = numberFlags({ rounds: 5, seconds: 2, tenants: 1000, clients: 10_000 });
if (chosen.some((name) => !(name in ROWS))) {
  console.error(`The rows are ${Object.keys(ROWS).join(', ')}.`);
  process.exit(2);
}

const rig = await buildRig(options);
console.log(`Medians of ${options.rounds} rounds of ${options.seconds} s.`);
try {
  for (const [name, row] of Object.entries(ROWS)) {
    if (chosen.length === 0 ? name !== ONLY_BY_NAME : chosen.includes(name)) await row(rig);
  }
} finally {
  await rig.node.stop();
}
