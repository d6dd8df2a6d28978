import type { ComponentChildren, VNode } from 'preact';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { AdminButton, perform } from '../../ui/button.js';
import { Code } from '../../ui/code.js';
import { confirm, FormDialog, openDialog } from '../../ui/dialog.js';
import { TextArea } from '../../ui/fields.js';
import { Card } from '../../ui/layout.js';
import { Empty, Loaded, Warnings } from '../../ui/states.js';
import { Badge, Time } from '../../ui/values.js';

interface Entry {
  id: string;
  statement: string;
  created_at: string;
  warnings?: string[];
  note?: string;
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
    perform(
      api.post('/workspaces/{id}/diff/{change_id}/keep', { ...at(entry), body: {} }),
      'Kept for the next version',
    );
  const rewrite = (entry: Entry): void =>
    openDialog(
      <FormDialog
        title="Keep another statement in its place"
        action="Keep"
        wide
        onSubmit={(values) =>
          api.post('/workspaces/{id}/diff/{change_id}/keep', {
            ...at(entry),
            body: { statement: values.raw('statement') },
          })
        }
      >
        <TextArea
          label="Statement"
          name="statement"
          hint="It runs on tenants only."
          defaultValue={entry.statement}
          required
        />
      </FormDialog>,
    );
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
      {({ changes, data_steps, warnings }) => (
        <>
          <Warnings warnings={warnings} />
          {data_steps.some(({ kept }) => !kept) && (
            <Card title="Data steps to decide" text="These wrote rows here. Keep those that tenants need too." flush>
              {data_steps
                .filter(({ kept }) => !kept)
                .map((step) => (
                  <Change
                    key={step.id}
                    entry={step}
                    badges={
                      step.blocks_sealing ? (
                        <Badge tone="warn">Decide before deploying</Badge>
                      ) : (
                        step.left_out_of && <Badge>Left out of {step.left_out_of}</Badge>
                      )
                    }
                  >
                    <AdminButton onClick={() => leaveOut(step, 'Dismiss')}>Dismiss</AdminButton>
                    <AdminButton onClick={() => rewrite(step)}>Rewrite</AdminButton>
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
              <Change
                key={change.id}
                entry={change}
                badges={[
                  change.withdrawn && (
                    <Badge key="withdrawn" tone="warn">
                      Withdrawn: decide before deploying
                    </Badge>
                  ),
                  change.loses_data && (
                    <Badge key="loss" tone="bad">
                      Data loss
                    </Badge>
                  ),
                  data_steps.some(({ id }) => id === change.id) && <Badge key="kept">From a migration</Badge>,
                ]}
              >
                <AdminButton onClick={() => leaveOut(change, 'Leave out')}>Leave out</AdminButton>
                {change.kind === 'schema' && <AdminButton onClick={() => revert(change)}>Revert</AdminButton>}
                {change.withdrawn && <AdminButton onClick={() => keep(change)}>Keep</AdminButton>}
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

interface ChangeProps {
  entry: Entry;
  badges: ComponentChildren;
  children: ComponentChildren;
}

function Change({ entry, badges, children }: ChangeProps): VNode {
  return (
    <article class="change stack">
      <Code label="statement" text={entry.statement} />
      <Warnings warnings={entry.warnings ?? []} />
      {entry.note && <p class="muted">{entry.note}</p>}
      <div class="row spread">
        <div class="row">
          <Time at={entry.created_at} />
          {badges}
        </div>
        <div class="row">{children}</div>
      </div>
    </article>
  );
}
