import type { VNode } from 'preact';
import { Badge } from '../ui/values.js';
import type { Schema } from './document.js';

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
