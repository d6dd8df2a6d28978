import { createRequire } from 'node:module';
import { cruise } from 'dependency-cruiser';
import { ROOT } from './root.js';

process.chdir(ROOT);
const { forbidden, options } = createRequire(import.meta.url)('../.dependency-cruiser.cjs');
const { output } = await cruise(['proxy', 'admin', 'shared', 'certs', 'cli', 'dashboard'], {
  ...options,
  validate: true,
  ruleSet: { forbidden },
});

/** For each folder, the folders beside it that it imports, with one such import. Its sub-folders count as its own. */
const imported = new Map();
for (const { source, dependencies } of output.modules) {
  for (const { resolved } of dependencies) {
    const [from, to] = [source, resolved].map((file) => file.split('/').slice(0, -1));
    const fork = from.findIndex((name, at) => name !== to[at]);
    if (fork < 0 || fork >= to.length) continue;
    const [folder, other] = [from, to].map((names) => names.slice(0, fork + 1).join('/'));
    imported.set(folder, (imported.get(folder) ?? new Map()).set(other, `${source} → ${resolved}`));
  }
}

/** The imports on the shortest way from a folder back to itself, if there is one. */
function cycleOf(start) {
  const ways = new Map([[start, []]]);
  for (const [folder, way] of ways) {
    for (const [next, example] of imported.get(folder) ?? []) {
      if (next === start) return [...way, example].sort().join('\n    ');
      if (!ways.has(next)) ways.set(next, [...way, example]);
    }
  }
}

const problems = [
  ...output.summary.violations.map(({ rule, from, to }) => `${rule.name}: ${from} → ${to}`),
  ...[...new Set([...imported.keys()].map(cycleOf))].filter(Boolean).map((way) => `no-folder-cycles:\n    ${way}`),
];
console.log(problems.join('\n') || `The imports of ${output.modules.length} modules keep the rules.`);
if (problems.length > 0) process.exitCode = 1;
