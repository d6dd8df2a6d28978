import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { collect, type Item, loginToken } from '../../lib/api.js';
import { FormValues } from '../../lib/form-values.js';
import { plural } from '../../lib/format.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { useQueryValue } from '../../lib/router.js';
import { Button } from '../../ui/button.js';
import { confirm } from '../../ui/dialog.js';
import { Field, Select, VERBATIM } from '../../ui/fields.js';
import { Page } from '../../ui/layout.js';
import { Loaded, Notice } from '../../ui/states.js';
import { useWorkspaces } from '../workspaces/lists.js';
import { ParameterFields, parametersOf } from './parameters.js';
import { FailureView, ResultView } from './result.js';
import { type RunResult, runSql, type Statement } from './run.js';

const TARGETS = [
  ['workspace', 'The workspace'],
  ['tenant', 'One tenant'],
  ['all', 'All tenants'],
  ['branch', 'A branch'],
] as const;

/** One run. It is shown only under the target that it ran on. */
interface Run {
  target: string;
  query: string;
  stop?: AbortController;
  outcome?: RunResult;
  ms?: number;
  error?: Error;
}

const CANCELLED = 'Cancelled. What it had committed by then stays.';

/** By project. They are kept in memory only, since SQL may hold customers' data. */
const drafts = new Map<string, string>();
loginToken.subscribe(() => drafts.clear());

export function ConsolePage(): VNode {
  return (
    <Page title="SQL console" text="Statements run with your role in this project.">
      <Loaded from={useWorkspaces()}>{(workspaces) => <Console workspaces={workspaces} />}</Loaded>
    </Page>
  );
}

function Console({ workspaces }: { workspaces: Item<'/workspaces', 'workspaces'>[] }): VNode {
  const { path, me, link } = useProject();
  const [workspace, setWorkspace] = useQueryValue('workspace', workspaces[0]?.name);
  const [wanted, setOn] = useQueryValue('on', 'workspace');
  const [tenant, setTenant] = useQueryValue('tenant');
  const [branch, setBranch] = useQueryValue('branch', 'main');
  const [parameterCount, setParameterCount] = useState(0);
  const [last, setLast] = useState<Run>();
  const editor = useRef<HTMLTextAreaElement>(null);
  const hasTenants = workspaces.some(({ name, mode }) => name === workspace && mode === 'tenant');
  const offered = {
    workspace: workspaces.length > 0,
    tenant: hasTenants,
    all: hasTenants && me.role === 'admin',
    branch: true,
  };
  const targets = TARGETS.filter(([name]) => offered[name]);
  const [on] = targets.find(([name]) => name === wanted) ?? targets[0] ?? TARGETS[0];
  const place = { on, workspace, tenant: tenant.trim(), branch };
  const target = JSON.stringify(place);
  const stop = last?.stop;

  const run = async (statement: Statement): Promise<void> => {
    const [began, stop, ran] = [performance.now(), new AbortController(), { target, query: statement.query }];
    setLast({ ...ran, stop });
    await runSql(path.id, place, statement, stop.signal).then(
      (outcome) => setLast({ ...ran, outcome, ms: performance.now() - began }),
      (error: Error) => setLast({ ...ran, error }),
    );
  };
  const submit = (event: Event): void => {
    event.preventDefault();
    if (stop) return;
    const { value, selectionStart, selectionEnd } = editor.current as HTMLTextAreaElement;
    const query = value.slice(selectionStart, selectionEnd).trim() || value;
    const statement = { query, params: parametersOf(new FormValues(event.target as HTMLFormElement), parameterCount) };
    if (on !== 'all') void run(statement);
    else {
      confirm({
        title: `Run on every tenant of ${workspace}?`,
        text: <pre>{query}</pre>,
        action: 'Run on all',
        onSubmit: async () => void run(statement),
      });
    }
  };
  const shown = last?.target === target ? last : undefined;
  return (
    <>
      <form class="card card-body stack" onSubmit={submit}>
        <fieldset class="fields console-target" disabled={Boolean(stop)}>
          {on !== 'branch' && (
            <Select
              label="Workspace"
              options={workspaces.map(({ name }) => name)}
              value={workspace}
              onChange={setWorkspace}
            />
          )}
          <Select label="Run on" options={targets} value={on} onChange={setOn} />
          {on === 'tenant' && <TenantPicker blueprint={workspace} value={tenant} onChange={setTenant} />}
          {on === 'branch' && <BranchPicker value={branch} onChange={setBranch} />}
        </fieldset>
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
        <ParameterFields
          database={on === 'branch' ? undefined : workspaces.find(({ name }) => name === workspace)?.database}
          count={parameterCount}
          onChange={setParameterCount}
        />
        <div class="row spread">
          <small>Ctrl or ⌘ + Enter runs the selection, or else all of it.</small>
          <div class="row">
            {stop && <Button onClick={() => stop.abort(new Error(CANCELLED))}>Cancel</Button>}
            <Button submit kind="primary" icon="play" busy={Boolean(stop)}>
              Run
            </Button>
          </div>
        </div>
      </form>
      {shown?.error && <FailureView error={shown.error} query={shown.query} />}
      {shown?.outcome?.pendingChanges ? (
        <Notice>
          This workspace has{' '}
          <a href={link('workspaces', workspace, 'changes')}>
            {plural(shown.outcome.pendingChanges, 'change')} to deploy
          </a>
          .
        </Notice>
      ) : null}
      {shown?.outcome && <ResultView outcome={shown.outcome} ms={shown.ms ?? 0} />}
    </>
  );
}

function BranchPicker({ value, onChange }: { value: string; onChange(value: string): void }): VNode {
  const { api, path } = useProject();
  const branches = useLoad(() => collect(api.list('/projects/{id}/branches', 'branches', { path })));
  return (
    <Select
      label="Branch"
      options={branches.data?.map(({ name }) => name) ?? [value]}
      value={value}
      onChange={onChange}
    />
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
