import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { type Item, loginToken, TenantryError } from '../../lib/api.js';
import { plural } from '../../lib/format.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { useQueryValue } from '../../lib/router.js';
import { Button } from '../../ui/button.js';
import { confirm } from '../../ui/dialog.js';
import { Field, Select, VERBATIM } from '../../ui/fields.js';
import { Card, Page } from '../../ui/layout.js';
import { Empty, Loaded, Notice } from '../../ui/states.js';
import { NewWorkspaceButton } from '../workspaces/create.js';
import { useWorkspaces } from '../workspaces/lists.js';
import { ResultView } from './result.js';
import { type Outcome, runSql } from './run.js';

const TARGETS = [
  ['workspace', 'The workspace'],
  ['tenant', 'One tenant'],
  ['all', 'All tenants'],
] as const;

/** By project. They are kept in memory only, since SQL may hold customers' data. */
const drafts = new Map<string, string>();
loginToken.subscribe(() => drafts.clear());

export function ConsolePage(): VNode {
  return (
    <Page title="SQL console" text="Statements run with your role in this project.">
      <Loaded from={useWorkspaces()}>
        {(workspaces) =>
          workspaces.length > 0 ? (
            <Console workspaces={workspaces} />
          ) : (
            <Card flush>
              <Empty icon="terminal" title="Nothing to query yet" text="Create a workspace first.">
                <NewWorkspaceButton />
              </Empty>
            </Card>
          )
        }
      </Loaded>
    </Page>
  );
}

function Console({ workspaces }: { workspaces: Item<'/workspaces', 'workspaces'>[] }): VNode {
  const { path, me, link } = useProject();
  const [workspace, setWorkspace] = useQueryValue('workspace', workspaces[0]?.name);
  const [wanted, setOn] = useQueryValue('on', 'workspace');
  const [tenant, setTenant] = useQueryValue('tenant');
  const [state, setState] = useState<{ busy?: boolean; outcome?: Outcome; ms?: number; error?: Error }>({});
  const editor = useRef<HTMLTextAreaElement>(null);
  const hasTenants = workspaces.some(({ name, mode }) => name === workspace && mode === 'tenant');
  const targets = TARGETS.filter(
    ([name]) => name === 'workspace' || (hasTenants && (name === 'tenant' || me.role === 'admin')),
  );
  const on = targets.some(([name]) => name === wanted) ? wanted : 'workspace';

  const run = async (query: string): Promise<void> => {
    const began = performance.now();
    setState({ busy: true });
    await runSql(path.id, { on, workspace, tenant: tenant.trim() }, query).then(
      (outcome) => setState({ outcome, ms: performance.now() - began }),
      (error: Error) => setState({ error }),
    );
  };
  const submit = (event: Event): void => {
    event.preventDefault();
    const { value, selectionStart, selectionEnd } = editor.current as HTMLTextAreaElement;
    const query = value.slice(selectionStart, selectionEnd).trim() || value;
    if (state.busy) return;
    if (on !== 'all') void run(query);
    else {
      const text = <pre>{query}</pre>;
      confirm({
        title: `Run on every tenant of ${workspace}?`,
        text,
        action: 'Run on all',
        onSubmit: async () => void run(query),
      });
    }
  };
  const { outcome, error } = state;
  return (
    <>
      <form class="card card-body stack" onSubmit={submit}>
        <div class="fields console-target">
          <Select
            label="Workspace"
            options={workspaces.map(({ name }) => name)}
            value={workspace}
            onChange={setWorkspace}
          />
          <Select label="Run on" options={targets} value={on} onChange={setOn} />
          {on === 'tenant' && <TenantPicker blueprint={workspace} value={tenant} onChange={setTenant} />}
        </div>
        <textarea
          {...VERBATIM}
          ref={editor}
          class="editor"
          aria-label="SQL"
          placeholder="SELECT now()"
          required
          defaultValue={drafts.get(path.id)}
          onInput={(event) => drafts.set(path.id, event.currentTarget.value)}
          onKeyDown={(event) =>
            event.key === 'Enter' && (event.ctrlKey || event.metaKey) && event.currentTarget.form?.requestSubmit()
          }
        />
        <div class="row spread">
          <small>Ctrl or ⌘ + Enter runs the selection, or else all of it.</small>
          <Button submit kind="primary" icon="play" busy={state.busy}>
            Run
          </Button>
        </div>
      </form>
      {error && (
        <Notice tone="bad">
          {error.message} {error instanceof TenantryError && error.sqlstate && <code>({error.sqlstate})</code>}
        </Notice>
      )}
      {outcome?.pendingChanges ? (
        <Notice>
          This workspace has{' '}
          <a href={link('workspaces', workspace, 'changes')}>{plural(outcome.pendingChanges, 'change')} to deploy</a>.
        </Notice>
      ) : null}
      {outcome && <ResultView outcome={outcome} ms={state.ms ?? 0} />}
    </>
  );
}

function TenantPicker({
  blueprint,
  value,
  onChange,
}: {
  blueprint: string;
  value: string;
  onChange(value: string): void;
}): VNode {
  const { api } = useProject();
  const matches = useLoad(
    () => api.get('/tenants', { query: { blueprint, search: value, limit: 10 } }),
    [blueprint, value],
  );
  return (
    <>
      <Field
        label="Tenant"
        list="tenant-ids"
        pattern="\s*[\w\-]+\s*"
        maxLength={30}
        value={value}
        onInput={(event) => onChange(event.currentTarget.value)}
        required
      />
      <datalist id="tenant-ids">
        {matches.data?.tenants.map(({ tenant_id }) => (
          <option key={tenant_id} value={tenant_id} />
        ))}
      </datalist>
    </>
  );
}
