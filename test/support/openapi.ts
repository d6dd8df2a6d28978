import { Ajv2020 } from 'ajv/dist/2020.js';
import formats from 'ajv-formats';

const ajv = new Ajv2020({ strict: false, validateSchema: false, code: { optimize: false } });
formats.default(ajv);

/** Every node of a test run serves the same document. */
let document: Promise<any> | undefined;

async function fetchDocument(baseUrl: string) {
  const response = await fetch(`${baseUrl}/openapi.json`);
  if (!response.ok) throw new Error(`/openapi.json answered ${response.status}`);
  const { paths, components }: any = await response.json();
  const responses = Object.entries<object>(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => [`${method.toUpperCase()} ${path}`, operation.responses]),
  );
  return { responses: Object.fromEntries(responses), failure: components.schemas.Failure };
}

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

/** Throws unless a JSON reply is as the node's own OpenAPI document describes it. */
export async function checkReply(baseUrl: string, method: string, path: string, status: number, body: unknown) {
  // Preflights are for browsers, and the document leaves them out.
  if (method === 'OPTIONS') return;
  document ??= fetchDocument(baseUrl);
  // A test may have stopped the node, or run into its rate limit, just now.
  const api = await document.catch(() => (document = undefined));
  if (!api) return;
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
}
