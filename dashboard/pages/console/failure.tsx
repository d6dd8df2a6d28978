import type { VNode } from 'preact';
import { sentenceFor, TenantryError } from '../../lib/api.js';
import { Notice } from '../../ui/states.js';

/** A statement's failure with all that PostgreSQL said of it, and a mark under the place that it names. */
export function FailureView({ error, query }: { error: Error; query: string }): VNode {
  const said = error instanceof TenantryError ? error.body : {};
  const { sqlstate, detail, hint, position, reason } = said as Record<string, string | undefined>;
  return (
    <Notice tone="bad">
      {sentenceFor(error)} {sqlstate && <code>({sqlstate})</code>}
      {position && <pre>{pointAt(query, Number(position))}</pre>}
      {detail && <p>Detail: {detail}</p>}
      {hint && !reason && <p>Hint: {hint}</p>}
    </Notice>
  );
}

const CONTEXT_CHARACTERS = 40;

/** `position` counts characters from 1. */
function pointAt(query: string, position: number): string {
  const characters = [...query.replaceAll('\t', ' ')];
  const lines = characters
    .slice(0, position - 1)
    .join('')
    .split('\n');
  const before = `Line ${lines.length}: ${[...(lines.at(-1) ?? '')].slice(-CONTEXT_CHARACTERS).join('')}`;
  const [after] = characters
    .slice(position - 1, position - 1 + CONTEXT_CHARACTERS)
    .join('')
    .split('\n');
  return `${before}${after}\n${' '.repeat([...before].length)}^`;
}
