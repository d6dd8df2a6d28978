import type { VNode } from 'preact';
import { collect } from '../lib/api.js';
import { useLoad } from '../lib/load.js';
import { usePages } from '../lib/pages.js';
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
import { Time } from '../ui/values.js';

const PERIODS = [
  ['', 'Any time'],
  ['1h', 'Last hour'],
  ['24h', 'Last day'],
  ['7d', 'Last week'],
  ['30d', 'Last month'],
] as const;
const SUBJECT_FIELDS = ['tenant_id', 'name', 'workspace', 'blueprint', 'branch', 'email'];

/** The names of people and keys, by the ids that the trail holds. */
function useActors(): Map<string, string> {
  const { api } = useProject();
  const members = useLoad(() => collect(api.list('/members', 'members'))).data ?? [];
  const keys = useLoad(() => collect(api.list('/apikeys', 'api_keys'))).data ?? [];
  return new Map([
    ...members.map(({ user_id, email }) => [`user:${user_id}`, email] as const),
    ...keys.map(({ id, name }) => [`key:${id}`, `Key: ${name}`] as const),
  ]);
}

export function AuditPage(): VNode {
  const { api, path } = useProject();
  const [event, setEvent] = useQueryValue('event');
  const [actor, setActor] = useQueryValue('actor');
  const [since, setSince] = useQueryValue('since');
  const actors = useActors();
  const filters = { event: event || undefined, actor: actor || undefined, since: since || undefined };
  const pages = usePages(
    (page) => api.get('/projects/{id}/audit', { path, query: { ...page, ...filters } }),
    [event, actor, since],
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
        <Search label="Event, such as tenant.created" value={event} onChange={setEvent} />
        <InlineSelect label="Actor" options={[['', 'Anyone'], ...actors]} value={actor} onChange={setActor} />
        <InlineSelect label="Period" options={PERIODS} value={since} onChange={setSince} />
      </div>
      <Card flush>
        <PagedTable
          label="Events"
          pages={pages}
          rows={(page) => page.events}
          empty={
            <Empty icon="search" title="No events match" text="Give an event’s whole name, or try other filters." />
          }
          columns={[
            {
              title: 'Event',
              cell: (entry) => (
                <div class="wrap">
                  <code>{entry.event}</code>
                  <small>
                    {SUBJECT_FIELDS.map((field) => entry.details[field]).find((value) => typeof value === 'string')}
                  </small>
                </div>
              ),
            },
            {
              title: 'Actor',
              style: 'minor',
              cell: (entry) => <div class="wrap">{actors.get(entry.actor) ?? entry.actor}</div>,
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
