import { code, page, prose, sentences, table } from './markdown.js';

const INTRODUCTION = `[The HTTP API](../api.md#the-http-api) explains credentials, errors, lists and retries. A field with \`?\` is optional.
Every route also answers under \`/v1\`. A running node serves the full schemas at \`/docs\` and \`/openapi.json\`.`;

// A bound this large comes from the type, and tells a reader nothing.
const LARGEST_INT32 = 2 ** 31 - 1;
const ENVELOPE = ['success', 'http_status', 'code'];

export function routesPage(document) {
  const routes = Object.entries(document.paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, route]) => ({ ...route, path, method: method.toUpperCase() })),
  );
  // Sorted, so that the page does not depend on the order in which subjects start.
  routes.sort((a, b) => a.path.localeCompare(b.path, 'en'));
  const subjects = [...new Set(routes.map(({ tags }) => tags[0]))].sort();
  const contents = subjects.map((name) => `[${name}](#${name.toLowerCase().replaceAll(' ', '-')})`).join(', ');
  const sections = subjects.map((name) => [`## ${name}`, routes.filter(({ tags }) => tags[0] === name).map(describe)]);
  return page('Routes', 'the table of routes', `${contents}.`, INTRODUCTION, sections);
}

function describe({ method, path, summary, description, parameters, requestBody, responses }) {
  const inQuery = parameters
    .filter((parameter) => parameter.in === 'query')
    .map(({ name, required, schema }) => ({ name, required, schema }));
  const [status, success] = Object.entries(responses)[0];
  const reply = fieldsOf(schemaOf(success)).filter(({ name }) => !ENVELOPE.includes(name));
  return [
    `### ${method} ${path}`,
    sentences(prose(summary), description),
    table(['In the query', 'Type', 'Meaning'], inQuery.map(rowOf)),
    table(['In the body', 'Type', 'Meaning'], fieldsOf(schemaOf(requestBody)).map(rowOf)),
    reply.length > 0 && `Replies ${status} with ${outline(reply)}.`,
    reply
      .filter(({ schema }) => meaningOf(schema))
      .map(({ name, schema }) => `- ${code(name)}: ${sentences(prose(meaningOf(schema)))}`)
      .join('\n'),
  ];
}

const schemaOf = (part) => part?.content?.['application/json'].schema ?? {};

/** A schema and those that it joins, without `null`. */
function formsOf(schema) {
  const joined = schema.anyOf ?? schema.oneOf ?? schema.allOf;
  return joined ? joined.flatMap(formsOf) : [schema].filter(({ type }) => type !== 'null');
}

/** Every field at any depth, under a name such as `databases[].blueprint`. */
function fieldsOf(schema, prefix = '') {
  const fields = formsOf(schema).flatMap((form) => {
    if (form.items) return fieldsOf(form.items, prefix.replace(/\.$/, '[].'));
    return Object.entries(form.properties ?? {}).flatMap(([key, field]) => [
      { name: prefix + key, required: form.required?.includes(key), schema: field },
      ...fieldsOf(field, `${prefix}${key}.`),
    ]);
  });
  return fields.filter(({ name }, index) => fields.findIndex((other) => other.name === name) === index);
}

/** The top fields, each with the names of its own in brackets. */
function outline(fields) {
  const parts = fields.map(({ name }) => name.replaceAll('[]', '').split('.'));
  const within = (top) => parts.filter((path) => path.length === 2 && path[0] === top).map((path) => code(path[1]));
  return parts
    .filter((path) => path.length === 1)
    .map(([top]) => code(top) + (within(top).length > 0 ? ` (${within(top).join(', ')})` : ''))
    .join(', ');
}

const meaningOf = (schema) => schema.description ?? formsOf(schema).find((form) => form.description)?.description;

function rowOf({ name, required, schema }) {
  const meaning = meaningOf(schema);
  const fallback = schema.default !== undefined && `Default ${code(JSON.stringify(schema.default))}`;
  return [code(required ? name : `${name}?`), typeOf(schema), sentences(meaning && prose(meaning), fallback)];
}

const typeOf = (schema) => [...new Set(formsOf(schema).map(typeOfForm))].join(' or ');

function typeOfForm(form) {
  if (form.enum || 'const' in form) return (form.enum ?? [form.const]).map(code).join(', ');
  if (form.format === 'date-time') return 'time';
  if (form.type === 'array')
    return `list${form.maxItems ? `, up to ${form.maxItems}` : ''} (${typeOf(form.items ?? {})})`;
  const type = [form.type ?? 'any']
    .flat()
    .filter((name) => name !== 'null')
    .join(' or ');
  if (form.maxLength) return `${type}, up to ${form.maxLength} characters`;
  const [least, most] = [form.minimum, form.maximum].map((n) => (Math.abs(n) < LARGEST_INT32 ? n : undefined));
  if (least === undefined) return most === undefined ? type : `${type}, up to ${most}`;
  return most === undefined ? `${type}, from ${least}` : `${type}, ${least} to ${most}`;
}
