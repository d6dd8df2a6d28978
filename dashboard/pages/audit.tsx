import type { VNode } from 'preact';
import { collect, type Item } from '../lib/api.js';
import { sentenceCase } from '../lib/format.js';
import { useLoad, usePages } from '../lib/load.js';
import { useProject } from '../lib/project.js';
import { useQueryValue } from '../lib/router.js';
import { Button } from '../ui/button.js';
import { Code } from '../ui/code.js';
import { Dialog, openDialog } from '../ui/dialog.js';
import { InlineSelect } from '../ui/fields.js';
import { Search } from '../ui/filters.js';
import { Card, Page } from '../ui/layout.js';
import { Empty } from '../ui/states.js';
import { PagedTable } from '../ui/table.js';
import { Badge, Time } from '../ui/values.js';

const PERIODS = [
  ['', 'Any time'],
  ['1h', 'Last hour'],
  ['24h', 'Last day'],
  ['7d', 'Last week'],
  ['30d', 'Last month'],
] as const;
const FIELD_NAMES: Record<string, string> = {
  allowed_cidrs: 'Listed addresses',
  storage_quota_gib: 'Storage quota (GiB)',
};
const CALLS = [
  ['', 'Changes only'],
  ['true', 'With Data API calls'],
] as const;
const SUBJECT_FIELDS = ['tenant_id', 'name', 'workspace', 'blueprint', 'branch', 'email', 'database'];

type AuditEvent = Item<'/projects/{id}/audit', 'events'>;

/** The present people and keys, by the ids that the trail holds. The search finds those who are gone. */
function useActors(): Map<string, string> {
  const { api } = useProject();
  const members = useLoad(() => collect(api.list('/members', 'members'))).data ?? [];
  const keys = useLoad(() => collect(api.list('/apikeys', 'api_keys'))).data ?? [];
  return new Map([
    ...members.map(({ user_id, email }) => [`user:${user_id}`, email] as const),
    ...keys.map(({ id, name }) => [`key:${id}`, `Key: ${name}`] as const),
  ]);
}

function valueText(value: unknown): string {
  if (Array.isArray(value)) return value.join(', ') || 'none';
  if (value === undefined || value === null) return 'none';
  return typeof value === 'object' ? JSON.stringify(value) : String(value);
}

/** What the event is about, and a line for each value that it changed. */
function linesOf({ details }: AuditEvent): string[] {
  const previous = (details.previous ?? {}) as Record<string, unknown>;
  const subject = SUBJECT_FIELDS.map((field) => !(field in previous) && details[field]).find(
    (value) => typeof value === 'string',
  );
  const changes = Object.entries(previous)
    .map(([field, old]) => [FIELD_NAMES[field] ?? sentenceCase(field), valueText(old), valueText(details[field])])
    .filter(([, old, now]) => old !== now)
    .map(([name, old, now]) => `${name}: ${old} → ${now}`);
  const move = typeof details.from === 'string' && typeof details.to === 'string' && `${details.from} → ${details.to}`;
  return [subject, move, ...changes].filter((line) => typeof line === 'string');
}

export function AuditPage(): VNode {
  const { api, path } = useProject();
  const [search, setSearch] = useQueryValue('event');
  const [actor, setActor] = useQueryValue('actor');
  const [since, setSince] = useQueryValue('since');
  const [calls, setCalls] = useQueryValue('calls');
  const actors = useActors();
  const filters = {
    search: search || undefined,
    actor: actor || undefined,
    since: since || undefined,
    calls: calls === 'true',
  };
  const pages = usePages(
    (page) => api.get('/projects/{id}/audit', { path, query: { ...page, ...filters } }),
    [search, actor, since, calls],
  );
  const show = (entry: { event: string }): void =>
    openDialog(
      <Dialog title={entry.event} wide>
        <Code label="event" text={JSON.stringify(entry, null, 2)} />
      </Dialog>,
    );
  return (
    <Page title="Audit log" text="Who changed what in this project.">
      <div class="row">
        <Search label="Search events, people and values" value={search} onChange={setSearch} />
        <InlineSelect label="Actor" options={[['', 'Anyone'], ...actors]} value={actor} onChange={setActor} />
        <InlineSelect label="Period" options={PERIODS} value={since} onChange={setSince} />
        <InlineSelect label="Data API calls" options={CALLS} value={calls} onChange={setCalls} />
      </div>
      <Card flush>
        <PagedTable
          label="Events"
          pages={pages}
          rows={(page) => page.events}
          empty={<Empty icon="search" title="No events match" text="Try fewer words, or other filters." />}
          columns={[
            {
              title: 'Event',
              cell: (entry) => (
                <div class="wrap">
                  <code>{entry.event}</code> {entry.topic && <Badge>{sentenceCase(entry.topic)}</Badge>}
                  {linesOf(entry).map((line) => (
                    <small key={line}>{line}</small>
                  ))}
                </div>
              ),
            },
            {
              title: 'Actor',
              style: 'minor',
              cell: (entry) => <div class="wrap">{entry.actor_name}</div>,
            },
            { title: 'Time', style: 'number', cell: (entry) => <Time at={entry.timestamp} /> },
            {
              title: 'Actions',
              style: 'actions',
              cell: (entry) => <Button icon="info" label="Details" onClick={() => show(entry)} />,
            },
          ]}
        />
      </Card>
    </Page>
  );
}
