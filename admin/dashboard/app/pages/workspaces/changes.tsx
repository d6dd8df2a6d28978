import type { ComponentChildren, VNode } from 'preact';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { AdminButton, perform } from '../../ui/button.js';
import { Code } from '../../ui/code.js';
import { confirm, FormDialog, openDialog } from '../../ui/dialog.js';
import { TextArea } from '../../ui/fields.js';
import { Card } from '../../ui/layout.js';
import { Empty, Loaded, Warnings } from '../../ui/states.js';
import { Time } from '../../ui/values.js';

interface Entry {
  id: string;
  statement: string;
  created_at: string;
  warnings?: string[];
}

export function Changes({ id }: { id: string }): VNode {
  const { api } = useProject();
  const loading = useLoad(
    () => api.get('/workspaces/{id}/diff', { path: { id } }),
    [],
    () => 5000,
  );
  const at = (entry: Entry): { path: { id: string; change_id: string } } => ({ path: { id, change_id: entry.id } });
  const drop = (entry: Entry): Promise<unknown> => api.delete('/workspaces/{id}/diff/{change_id}', at(entry));
  const keep = (entry: Entry): Promise<void> =>
    perform(api.post('/workspaces/{id}/diff/{change_id}/keep', { ...at(entry), body: {} }), 'Queued the data step');
  const revert = (entry: Entry): void =>
    confirm({
      title: 'Revert this change?',
      text: [
        'It is undone in the workspace, with any data that it holds there.',
        <pre key="sql">{entry.statement}</pre>,
      ],
      action: 'Revert',
      done: 'Reverted the change',
      onSubmit: () => api.post('/workspaces/{id}/diff/{change_id}/revert', at(entry)),
    });
  const leaveOut = (entry: Entry, action: string): void =>
    confirm({
      title: 'Leave this out of the next version?',
      text: ['Its effect stays in the workspace, but tenants will not get it.', <pre key="sql">{entry.statement}</pre>],
      action,
      onSubmit: () => drop(entry),
    });
  const addStep = (
    <FormDialog
      title="Add a data step"
      action="Run and queue"
      wide
      onSubmit={(values) =>
        api.post('/workspaces/{id}/diff', { path: { id }, body: { statement: values.raw('statement') } })
      }
    >
      <TextArea
        label="Statement"
        name="statement"
        hint="A backfill or reference rows. It runs here now, and on each tenant with the next version."
        required
      />
    </FormDialog>
  );
  return (
    <Loaded from={loading}>
      {({ changes, data_steps }) => (
        <>
          {data_steps.length > 0 && (
            <Card
              title="Data steps to decide"
              text="These wrote rows ahead of a pending change. Keep those that tenants need too."
              flush
            >
              {data_steps.map((step) => (
                <Change key={step.id} entry={step}>
                  <AdminButton onClick={() => leaveOut(step, 'Dismiss')}>Dismiss</AdminButton>
                  <AdminButton onClick={() => keep(step)}>Keep</AdminButton>
                </Change>
              ))}
            </Card>
          )}
          <Card
            title="Pending changes"
            text="The next deployment runs these on each tenant, in this order."
            actions={<AdminButton onClick={() => openDialog(addStep)}>Add a data step</AdminButton>}
            flush
          >
            {changes.map((change) => (
              <Change key={change.id} entry={change}>
                <AdminButton onClick={() => leaveOut(change, 'Leave out')}>Leave out</AdminButton>
                {change.kind === 'schema' && <AdminButton onClick={() => revert(change)}>Revert</AdminButton>}
              </Change>
            ))}
            {changes.length === 0 && (
              <Empty
                icon="check"
                title="Nothing is pending"
                text="Change the schema in this workspace, and it shows here."
              />
            )}
          </Card>
        </>
      )}
    </Loaded>
  );
}

function Change({ entry, children }: { entry: Entry; children: ComponentChildren }): VNode {
  return (
    <article class="change stack">
      <Code label="statement" text={entry.statement} />
      <Warnings warnings={entry.warnings ?? []} />
      <div class="row spread">
        <Time at={entry.created_at} />
        <div class="row">{children}</div>
      </div>
    </article>
  );
}
