/** `npm run chaos -- [--seed S] [--faults N] [--tenants N] [--<other engine> N] [--plant] [--logs FOLDER]`; see docs/contributing.md. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { randomHex } from '../../shared/secrets/tokens.js';
import type { ChaosEngine } from './engine.js';
import { ENGINES } from './engines/index.js';
import { POSTGRES } from './engines/postgres.js';
import { plantFaults } from './plant.js';
import { inspect, runChaos, shutDown } from './run.js';

const optionOf = (engine: ChaosEngine) => (engine === POSTGRES ? 'tenants' : engine.database.toLowerCase());
const { values } = parseArgs({
  options: {
    seed: { type: 'string', default: randomHex(4) },
    faults: { type: 'string', default: '200' },
    ...Object.fromEntries(ENGINES.map((engine) => [optionOf(engine), { type: 'string' as const }])),
    plant: { type: 'boolean', default: false },
    logs: { type: 'string' },
  },
});
const faults = Number(values.faults);
const countOf = (engine: ChaosEngine) => Number((values as any)[optionOf(engine)] ?? (engine === POSTGRES ? 12 : 4));
const inRange = (engine: ChaosEngine) => countOf(engine) >= (engine === POSTGRES ? 2 : 0) && countOf(engine) <= 200;
if (!(faults >= 0 && faults <= 10_000 && ENGINES.every(inRange))) {
  console.error("--faults takes 0 to 10000, --tenants 2 to 200, and another engine's option 0 to 200.");
  process.exit(2);
}
const say = (line: string) => console.log(`${new Date().toISOString().slice(11, 23)} ${line}`);
say(`seed ${values.seed}`);

const { installation, ledgers, tally, greedy, findings } = await runChaos({
  seed: values.seed,
  faults,
  tenants: new Map(ENGINES.filter(countOf).map((engine) => [engine, countOf(engine)])),
  say,
});
if (values.plant) await plantFaults(installation, ledgers);
findings.push(
  ...(await inspect(installation, ledgers, 20_000).catch((error) => [`The check itself failed: ${error}`])),
);
const events = await installation.admins[0].catalog(
  'SELECT event, count(*)::int FROM audit_events GROUP BY 1 ORDER BY 1',
);
findings.push(...(await shutDown(installation)));

if (values.logs) {
  mkdirSync(values.logs, { recursive: true });
  for (const [index, node] of [...installation.proxies, ...installation.admins].entries()) {
    writeFileSync(join(values.logs, `${node.options.mode}-${index % 2}.log`), node.output);
  }
}
const errors = ledgers.flatMap((ledger) => ledger.errors);
const total = (counts: Iterable<number>) => [...counts].reduce((sum, count) => sum + count, 0);
const list = (title: string, counts: [string, number][]) =>
  console.log(`\n${title}\n${counts.map(([name, count]) => `${String(count).padStart(7)}  ${name}`).join('\n')}`);
list('Faults', [...tally].sort());
list('Careless clients', [...greedy].sort());
list(
  'Audit trail',
  events.map(({ event, count }) => [event, count]),
);
list(
  "Clients' errors",
  [...new Set(errors)].map((error) => [error, errors.filter((other) => other === error).length]),
);
console.log(`\n${findings.map((finding) => `WRONG: ${finding}\n`).join('')}`);
const [acknowledged, inDoubt] = [
  ledgers.map((ledger) => ledger.acknowledged.size),
  ledgers.map((ledger) => ledger.inDoubt.size),
];
console.log(
  `Seed ${values.seed}: ${total(tally.values())} faults, ${total(acknowledged)} acknowledged writes, ${total(inDoubt)} unanswered, ${findings.length} findings.`,
);
process.exit(findings.length > 0 ? 1 : 0);
