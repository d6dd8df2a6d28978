import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { Code } from '../ui/code.js';
import { Badge } from '../ui/values.js';
import { type ApiDocument, type Operation, type Schema, schemaOf } from './document.js';

const TONES: Record<string, 'info' | 'good' | 'bad'> = { GET: 'info', POST: 'good', DELETE: 'bad' };

interface OperationProps {
  operation: Operation;
  api: ApiDocument;
}

export function OperationView({ operation, api }: OperationProps): VNode {
  const [open, setOpen] = useState(false);
  return (
    <details class="operation" onToggle={(event) => setOpen(event.currentTarget.open)}>
      <summary>
        <Badge tone={TONES[operation.method] ?? 'warn'}>{operation.method}</Badge>
        <code>{operation.path}</code>
        <span class="muted">{operation.summary}</span>
      </summary>
      {open && <Details operation={operation} api={api} />}
    </details>
  );
}

function Details({ operation, api }: OperationProps): VNode {
  const { method, path, parameters, requestBody, responses, security } = operation;
  const credential = api.components.securitySchemes[Object.keys(security[0] ?? {})[0] ?? '']?.description;
  const [status, reply] = Object.entries(responses)[0] ?? [];
  const body = schemaOf(requestBody);
  const asObject: Schema = {
    properties: Object.fromEntries(parameters.map(({ name, schema }) => [name, schema])),
    required: parameters.filter(({ required }) => required).map(({ name }) => name),
  };
  const command = [
    `curl -X ${method} '${location.origin}${path}'`,
    credential && '-H "Authorization: Bearer $TOKEN"',
    body && "-H 'Content-Type: application/json' -d @body.json",
  ];
  return (
    <div class="stack">
      <Code label="command" text={command.filter(Boolean).join(' \\\n  ')} />
      {credential && <p class="muted">Credential: {credential}.</p>}
      <Part title="Parameters" schema={parameters.length > 0 ? asObject : undefined} input />
      <Part title="Body" schema={body} input />
      <Part title={`Reply ${status}`} schema={schemaOf(reply)} />
    </div>
  );
}

function Part({ title, schema, input }: { title: string; schema?: Schema; input?: boolean }): VNode | undefined {
  return (
    schema && (
      <div class="field">
        <h3>{title}</h3>
        <Fields of={schema} input={input} />
      </div>
    )
  );
}

interface SchemaField {
  name: string;
  schema: Schema;
  required: boolean;
}

/** The fields of an object, of an array's items, or of any of its alternatives. */
function fieldsOf(schema: Schema): SchemaField[] {
  const own = Object.entries(schema.properties ?? {}).map(([name, field]) => ({
    name,
    schema: field,
    required: schema.required?.includes(name) ?? false,
  }));
  const inner = [schema.items ?? [], schema.allOf ?? [], schema.anyOf ?? [], schema.oneOf ?? []]
    .flat()
    .flatMap(fieldsOf);
  return [...new Map([...own, ...inner].map((field) => [field.name, field])).values()];
}

function typeOf(schema: Schema): string {
  const values = schema.enum ?? ('const' in schema ? [schema.const] : undefined);
  if (values) return values.map((value) => JSON.stringify(value)).join(' | ');
  const alternatives = schema.anyOf ?? schema.oneOf;
  if (alternatives) return [...new Set(alternatives.map(typeOf))].join(' | ');
  if (schema.items) return `array of ${typeOf(schema.items)}`;
  return schema.format ?? [schema.type ?? (schema.allOf ? 'object' : 'any')].flat().join(' | ');
}

/** With `input`, it marks what must be sent. */
export function Fields({ of, input }: { of: Schema; input?: boolean }): VNode | null {
  const fields = fieldsOf(of);
  if (fields.length === 0) return null;
  return (
    <ul class="schema">
      {fields.map(({ name, schema, required }) => (
        <li key={name} class="schema-field">
          <code>{name}</code> <span class="muted">{typeOf(schema)}</span>{' '}
          {input && required && <Badge tone="warn">Required</Badge>}
          {schema.default !== undefined && <Badge>Default {JSON.stringify(schema.default)}</Badge>}
          {schema.description && <small>{schema.description}</small>}
          <Fields of={schema} input={input} />
        </li>
      ))}
    </ul>
  );
}
