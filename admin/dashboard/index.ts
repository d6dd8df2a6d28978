import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { ApiError } from '../../shared/errors.js';
import { type Http, openRoute } from '../http/route.js';
import type { Subject } from '../subject.js';

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');

interface StaticFile {
  path: string;
  type: string;
}

const PAGE: StaticFile = { path: 'page.html', type: 'text/html' };
const ASSETS = new Map<string, StaticFile>([
  ['main.js', { path: 'main.js', type: 'text/javascript' }],
  ['main.css', { path: 'main.css', type: 'text/css' }],
  ['icon.svg', { path: 'icon.svg', type: 'image/svg+xml' }],
]);

const loaded = new Map<string, { text: string; tag: string }>();

async function serveFile(http: Http, { path, type }: StaticFile): Promise<Response> {
  let file = loaded.get(path);
  if (!file) {
    const text = await readFile(new URL(`../../dashboard/${path}`, import.meta.url), 'utf8');
    file = { text, tag: `"${createHash('sha256').update(text).digest('base64url')}"` };
    loaded.set(path, file);
  }
  const headers = {
    'Content-Type': `${type}; charset=utf-8`,
    'Content-Security-Policy': POLICY,
    'Cross-Origin-Opener-Policy': 'same-origin',
    'Referrer-Policy': 'no-referrer',
    'Cache-Control': 'no-cache',
    ETag: file.tag,
  };
  const unchanged = http.req.header('if-none-match') === file.tag;
  return unchanged ? http.body(null, 304, headers) : http.body(file.text, 200, headers);
}

const pageRoutes = [
  openRoute('public', {
    method: 'get',
    path: '/',
    summary: 'The dashboard',
    handle: ({ http }) => serveFile(http, PAGE),
  }),
  openRoute('public', {
    method: 'get',
    path: '/docs',
    summary: 'This API as a page to read',
    handle: ({ http }) => serveFile(http, PAGE),
  }),
  openRoute('public', {
    method: 'get',
    path: '/dashboard/{file}',
    summary: "The dashboard's script, styles and icon",
    async handle({ http, params }) {
      const asset = ASSETS.get(params.file);
      if (!asset) throw new ApiError('not_found', 'The dashboard has no such file; open / instead.');
      return serveFile(http, asset);
    },
  }),
];

export const dashboard: Subject = { name: 'Dashboard', routes: pageRoutes };
