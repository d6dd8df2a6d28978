import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Ajv2020 } from 'ajv/dist/2020.js';
import formats from 'ajv-formats';
import { SENTENCES } from '../../shared/client/sentences.js';
import { ROOT } from './programs.js';

const ajv = new Ajv2020({ strict: false, validateSchema: false, code: { optimize: false } });
formats.default(ajv);

// From the build and not from a node, which a test may have stopped or rate limited just now.
const { paths, components } = JSON.parse(readFileSync(join(ROOT, 'dist/openapi.json'), 'utf8'));
const api = {
  failure: components.schemas.Failure,
  responses: Object.fromEntries(
    Object.entries<object>(paths).flatMap(([path, methods]) =>
      Object.entries(methods).map(([method, operation]) => [`${method.toUpperCase()} ${path}`, operation.responses]),
    ),
  ),
};

/** The pattern that fits a request, as `GET /tenants/{id}` fits `GET /v1/tenants/acme?x=1`. */
export function findPattern(patterns: string[], request: string) {
  const segmentsOf = (text: string) =>
    text
      .replace(/ \/v1\//, ' /')
      .replace(/\/?(\?.*)?$/s, '')
      .split('/');
  const segments = segmentsOf(request);
  return patterns.find((pattern) => {
    const wanted = segmentsOf(pattern);
    const fits = wanted.every((part, n) => /^[{*]/.test(part) || part === segments[n]);
    return fits && (wanted.length === segments.length || pattern.endsWith('*'));
  });
}

const ROUTE_OR_FLAG = /\b(GET|POST|PUT|PATCH|DELETE) \/|(^|\s)\?\w+=/;
/** People never meet these: unknown routes, a missing header, and the Data API's CORS. */
const ONLY_FOR_PROGRAMS = /^There is no route |^This route needs |\/data-api\/cors\b/;

/** The command and the dashboard show `error` as it is, unless they have a sentence for its `reason`. */
function showsRouteToPeople({ error, reason }: any) {
  return ROUTE_OR_FLAG.test(error) && !ONLY_FOR_PROGRAMS.test(error) && !Object.hasOwn(SENTENCES, reason);
}

/** Throws unless a JSON reply is as the OpenAPI document describes it, and a failure is fit to show. */
export function checkReply(method: string, path: string, status: number, body: unknown) {
  // Preflights are for browsers, and the document leaves them out.
  if (method === 'OPTIONS') return;
  const fail = (problem: string) => new Error(`${method} ${path} answered ${status}, but ${problem}`);
  const responses = api.responses[findPattern(Object.keys(api.responses), `${method.toUpperCase()} ${path}`) ?? ''];
  if (status < 300 && !responses?.[status]) throw fail('/openapi.json lists no such success');
  const { failure } = api;
  const schema = responses
    ? responses[status < 300 ? status : 'default'].content?.['application/json']?.schema
    : failure;
  const validate = schema && ajv.compile(schema.$ref ? failure : schema);
  if (validate && !validate(body)) {
    throw fail(`against /openapi.json ${ajv.errorsText(validate.errors)}: ${JSON.stringify(body).slice(0, 500)}`);
  }
  if (status >= 400 && showsRouteToPeople(body)) {
    throw fail(`it names a route or flag, and sentences.ts has nothing for its reason: ${JSON.stringify(body)}`);
  }
}
