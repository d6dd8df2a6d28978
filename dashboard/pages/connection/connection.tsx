import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { Code } from '../../ui/code.js';
import { InlineSelect } from '../../ui/fields.js';
import { Segments } from '../../ui/filters.js';
import { snippetsFor } from './snippets.js';

const PORTS = [
  ['pooled', 'Pooled'],
  ['direct', 'Direct'],
] as const;

export interface ConnectionStrings {
  connection_string: string;
  direct_connection_string: string;
  tls?: string;
}

export function Connection({ to }: { to: ConnectionStrings }): VNode {
  const [tool, setTool] = useState('URL');
  const [port, setPort] = useState('pooled');
  const url = port === 'pooled' ? to.connection_string : to.direct_connection_string;
  const snippets = snippetsFor(url);
  return (
    <div class="stack">
      <div class="row spread">
        <Segments label="Connect with" options={Object.keys(snippets)} value={tool} onChange={setTool} />
        {to.connection_string !== to.direct_connection_string && (
          <InlineSelect label="Port" options={PORTS} value={port} onChange={setPort} />
        )}
      </div>
      <Code label="connection string" text={snippets[tool] ?? url} secret={/:(\w+)@/.exec(url)?.[1]} />
      {tool === 'URL' && to.tls && <small>{to.tls}</small>}
    </div>
  );
}
