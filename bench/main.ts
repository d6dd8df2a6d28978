/** `npm run bench -- [name] [flags]` runs `bench/<name>.ts`. Each sets up its own servers and prints ratios to a peer. */
import { readdirSync } from 'node:fs';

const NOT_BENCHMARKS = ['haproxy', 'main', 'measure'];
const names = readdirSync(import.meta.dirname)
  .filter((file) => file.endsWith('.ts'))
  .map((file) => file.slice(0, -3))
  .filter((name) => !NOT_BENCHMARKS.includes(name));

const first = process.argv[2];
const name = first && !first.startsWith('-') ? process.argv.splice(2, 1)[0] : 'proxy';
if (!names.includes(name)) {
  console.error(`There is no benchmark "${name}"; choose one of ${names.join(', ')}.`);
  process.exit(2);
}
await import(`./${name}.ts`);
process.exit();
