import type { VNode } from 'preact';
import { useEffect, useMemo } from 'preact/hooks';
import { collect, connect, loginToken } from '../lib/api.js';
import { useLoad } from '../lib/load.js';
import { type Project, ProjectContext } from '../lib/project.js';
import { href, redirect, usePlace } from '../lib/router.js';
import { savedSignal } from '../lib/saved.js';
import { closeDialog, DialogHost } from '../ui/dialog.js';
import { Loaded } from '../ui/states.js';
import { Toasts } from '../ui/toast.js';
import { CONSENT_PAGE, Consent } from './consent.js';
import { Entrance, ResetPassword } from './entrance.js';
import { Frame } from './frame.js';
import { Invited } from './invited.js';
import { NotFound } from './sections.js';

const PROJECT_ID = /^tdb_[0-9a-f]{8}$/;
const lastProject = savedSignal('project');

// A dialog may hold a secret, which must not wait there for whoever logs in next.
loginToken.subscribe((token) => token || closeDialog());

export function App(): VNode {
  const token = loginToken.value;
  const { segments, query } = usePlace();
  const [invitation, reset] = [query.get('invitation'), query.get('reset')];
  const page = (): VNode => {
    if (reset) return <ResetPassword key={reset} token={reset} />;
    if (invitation) return <Invited key={invitation} token={invitation} />;
    const consenting = segments[0] === CONSENT_PAGE;
    if (!token) return <Entrance stays={consenting} />;
    return consenting ? <Consent key={`${token} ${query}`} /> : <Projects key={token} />;
  };
  return (
    <>
      {page()}
      <Toasts />
    </>
  );
}

/** Finds the project that the address names, or goes to a likely one. */
function Projects(): VNode {
  const [id = ''] = usePlace().segments;
  const loading = useLoad(
    () => collect(connect().list('/projects', 'projects')),
    [id],
    (projects) => projects.some(({ status }) => status === 'creating') && 1000,
  );
  const find = (wanted: string | null): Project | undefined =>
    loading.data?.find(({ project_id }) => project_id === wanted);
  useEffect(() => {
    if (find(id)) {
      lastProject.value = id;
      return;
    }
    const likely = find(lastProject.value) ?? loading.data?.find(({ is_default }) => is_default);
    if (likely && !PROJECT_ID.test(id)) redirect(href(likely.project_id));
  }, [id, loading.data]);
  const project = find(id);
  const undecided = !project && (loading.stale || !PROJECT_ID.test(id));
  return (
    <Loaded from={undecided ? { ...loading, data: undefined } : loading}>
      {(projects) => (project ? <InProject key={id} project={project} projects={projects} /> : <NotFound />)}
    </Loaded>
  );
}

function InProject({ project, projects }: { project: Project; projects: Project[] }): VNode {
  const id = project.project_id;
  const api = useMemo(() => connect(id), [id]);
  const link = (...segments: string[]): string => href(id, ...segments);
  return (
    <Loaded from={useLoad(() => api.get('/whoami'))}>
      {(me) => (
        <ProjectContext.Provider value={{ api, project, projects, me, path: { id }, link }}>
          <Frame />
          <DialogHost />
        </ProjectContext.Provider>
      )}
    </Loaded>
  );
}
