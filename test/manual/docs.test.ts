import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { flagName, SETTINGS } from '../../shared/config/config.js';
import { ROOT, run } from '../support/programs.js';

const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');
const pages = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const found = (page: string, pattern: RegExp) => [...read(page).matchAll(pattern)].map(([, text]) => text);
const anchorsOf = (page: string) =>
  found(page, /^#+ (.*)/gm).map((title) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

t.test('every link and source file that the manual names is there', async (t) => {
  const broken = pages.flatMap((page) => {
    const links = found(page, /\]\((?!http)([^)]+)\)/g).filter((link) => {
      const [file, anchor] = link.split('#');
      const target = file ? join(dirname(page), file) : page;
      return !existsSync(join(ROOT, target)) || (anchor && !anchorsOf(target).includes(anchor));
    });
    const files = found(page, /`((?:admin|bench|certs|cli|dashboard|proxy|scripts|shared|test)\/[\w./-]*)`/g).filter(
      (file) => !existsSync(join(ROOT, file)),
    );
    return [...links, ...files].map((name) => `${page}: ${name}`);
  });
  t.same(broken, []);
});

t.test('the README leads to every page', async (t) => {
  t.same(
    pages.slice(1).filter((page) => !read('README.md').includes(`(${page})`)),
    [],
  );
});

t.test('the generated references are up to date', async (t) => {
  const { code, stderr } = await run(process.execPath, [join(ROOT, 'scripts/reference/write.js'), '--check']);
  t.same({ code, stderr }, { code: 0, stderr: '' });
});

t.test('every command and flag in the examples exists', async (t) => {
  const [everywhere, ...sections] = read('docs/reference/commands.md').split(/^#{2,3} /m);
  const commands = new Map(sections.map((section) => [section.slice(0, section.indexOf('\n')), section]));
  const settings = Object.keys(SETTINGS).map(flagName);
  const exists = (example: string) => {
    const [first, second = '', ...rest] = example.replace(/'.*?'|".*?"| -- .*/g, '').split(/ +/);
    const isGroup = [...commands.keys()].some((name) => name.startsWith(`${first} `));
    const command = commands.get(isGroup && /^[a-z]/.test(second) ? `${first} ${second}` : first);
    if (!command) return false;
    const flags = [...(everywhere + command).matchAll(/^\| `(?:-\w, )?(--[\w-]+)/gm)].map(([, flag]) => flag);
    const known = command.includes('settings.md') ? [...flags, ...settings] : flags;
    return [second, ...rest].every((word) => !word.startsWith('--') || known.includes(word));
  };
  const examples = pages.flatMap((page) => found(page, /(?:^|npx |[`(])tenantry ([a-z][^`#|)\n]*)/gm));
  t.ok(examples.length > 100);
  t.same(
    examples.filter((example) => !exists(example.trim())),
    [],
  );
});
