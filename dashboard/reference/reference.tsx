import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { connect } from '../lib/api.js';
import { useLoad } from '../lib/load.js';
import { ThemeButton } from '../shell/theme.js';
import { Search } from '../ui/filters.js';
import { Brand } from '../ui/icon.js';
import { Card } from '../ui/layout.js';
import { Empty, Loaded } from '../ui/states.js';
import { type ApiDocument, operationsOf } from './document.js';
import { Fields, OperationView } from './operation.js';

/** The page at /docs. It needs no login. */
export function Reference(): VNode {
  useEffect(() => {
    document.title = 'API reference · Tenantry';
  }, []);
  const loading = useLoad(() => connect().get('/openapi.json') as Promise<ApiDocument>);
  return <Loaded from={loading}>{(api) => <Contents api={api} />}</Loaded>;
}

function Contents({ api }: { api: ApiDocument }): VNode {
  const [search, setSearch] = useState('');
  const words = search.toLowerCase().split(/\s+/);
  const operations = operationsOf(api).filter(({ method, path, summary }) =>
    words.every((word) => `${method} ${path} ${summary}`.toLowerCase().includes(word)),
  );
  const subjects = [...new Set(operations.flatMap(({ tags }) => tags))];
  const anchor = (subject: string): string => subject.toLowerCase().replaceAll(' ', '-');
  return (
    <div class="frame reference">
      <aside class="sidebar">
        <Brand />
        <nav aria-label="Subjects">
          {subjects.map((subject) => (
            <a key={subject} href={`#${anchor(subject)}`}>
              {subject}
            </a>
          ))}
        </nav>
        <footer>
          <span>Version {api.info.version}</span>
          <ThemeButton />
        </footer>
      </aside>
      <main>
        <header class="heading">
          <div>
            <h1>API reference</h1>
            <p>{api.info.description}</p>
          </div>
          <a class="button" href="/openapi.json">
            openapi.json
          </a>
        </header>
        <Search label="Search routes" value={search} onChange={setSearch} />
        {subjects.map((subject) => (
          <div key={subject} id={anchor(subject)}>
            <Card title={subject} flush>
              {operations
                .filter(({ tags }) => tags.includes(subject))
                .map((operation) => (
                  <OperationView key={operation.method + operation.path} operation={operation} api={api} />
                ))}
            </Card>
          </div>
        ))}
        {operations.length === 0 && <Empty icon="search" title="No route matches" />}
        <Card title="Failures" text="What a failed call answers, except on the Data API’s own routes.">
          <Fields of={api.components.schemas.Failure} />
        </Card>
      </main>
    </div>
  );
}
