import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { LONGEST, ON_NEWEST, TIERS, testFiles, tierOf } from '../../scripts/tiers.js';
import { programPath, ROOT } from '../support/programs.js';

const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');

t.test('every test file belongs to a tier', async (t) => {
  t.same(
    testFiles('test').filter((file) => !tierOf(file)),
    [],
  );
  t.equal(tierOf('test/elsewhere/new.test.ts'), undefined);
  const sources = readdirSync(join(ROOT, 'test'), { recursive: true, encoding: 'utf8' });
  const unnamed = sources.filter(
    (name) => /(?<!\.test)\.ts$/.test(name) && /^import t from 'tap'/m.test(read(`test/${name}`)),
  );
  t.same(unnamed, [], 'and is named so that its tier finds it');
});

t.test('every tier has its npm script, and every path that the tiers name has tests', async (t) => {
  const { scripts } = JSON.parse(read('package.json'));
  for (const name of Object.keys(TIERS).filter((tier) => tier !== 'core'))
    t.match(scripts[`test:${name}`], `--tier ${name}`);
  const paths = [...Object.values(TIERS).flatMap((tier) => tier.paths), ...ON_NEWEST, ...LONGEST];
  t.same(
    paths.filter((path) => testFiles(path).length === 0),
    [],
  );
});

t.test('a test cannot use a program that its tier does not install', async (t) => {
  t.throws(() => programPath('chromium'), /tier has no chromium/);
});

t.test('every engine runs the contract', async (t) => {
  const engines = readdirSync(join(ROOT, 'admin/engines'), { withFileTypes: true }).filter((entry) =>
    entry.isDirectory(),
  );
  t.ok(engines.length > 0);
  for (const { name } of engines) t.ok(existsSync(join(ROOT, 'test/engines', name, 'contract.test.ts')), name);
});
