import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { SETTINGS, variableName } from '../../shared/config/config.js';
import { ROOT } from '../support/programs.js';

const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');
const pages = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'))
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
    const files = found(page, /`((?:admin|bench|certs|cli|proxy|shared|test)\/[\w./-]*)`/g).filter(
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

t.test('the page of settings has each with its default, and no other', async (t) => {
  const rows = new Map(
    [...read('docs/settings.md').matchAll(/^\| `(TENANTRY_\w+)` +\| (.*?) +\|/gm)].map(([, name, usual]) => [
      name,
      usual,
    ]),
  );
  t.same([...rows.keys()].sort(), Object.keys(SETTINGS).map(variableName).sort());
  const wrong = Object.entries(SETTINGS).filter(
    ([key, { fallback }]) =>
      ['number', 'string'].includes(typeof fallback) && rows.get(variableName(key)) !== `\`${fallback}\``,
  );
  t.same(
    wrong.map(([key]) => key),
    [],
  );
});
