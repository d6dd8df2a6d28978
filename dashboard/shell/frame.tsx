import type { VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { loginToken } from '../lib/api.js';
import { plural } from '../lib/format.js';
import { useLoad } from '../lib/load.js';
import { useProject } from '../lib/project.js';
import { href, redirect, usePlace } from '../lib/router.js';
import { AdminButton, Button, perform } from '../ui/button.js';
import { Brand, Icon } from '../ui/icon.js';
import { Notice } from '../ui/states.js';
import { ProjectSwitcher } from './project-switcher.js';
import { NotFound, SECTIONS } from './sections.js';
import { ThemeButton } from './theme.js';

const POLL_MS = 10_000;

/** The navigation, around the page that the address names. */
export function Frame(): VNode {
  const { api, project, me, link } = useProject();
  const [, current = '', id, tab] = usePlace().segments;
  const [menuOpen, setMenuOpen] = useState(false);
  const main = useRef<HTMLElement>(null);
  const place = `${current}/${id}`;
  const arrivedAt = useRef(place);
  useLayoutEffect(() => {
    if (arrivedAt.current === place) return;
    arrivedAt.current = place;
    main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [place]);

  const logOut = async (): Promise<void> => {
    await api.post('/logout').finally(() => {
      loginToken.value = null;
      redirect(href());
    });
  };
  const { List, Detail } = SECTIONS.find(({ name }) => name === current) ?? { List: NotFound };
  return (
    <div class={`frame ${project.env === 'prod' ? 'live' : ''}`}>
      <button type="button" class="button skip" onClick={() => main.current?.focus()}>
        Skip to content
      </button>
      <aside class={`sidebar ${menuOpen ? 'open' : ''}`}>
        <Brand />
        <ProjectSwitcher />
        <button
          type="button"
          class="button quiet square menu"
          aria-label="Menu"
          aria-expanded={menuOpen}
          onClick={() => setMenuOpen(!menuOpen)}
        >
          <Icon name={menuOpen ? 'close' : 'menu'} />
        </button>
        <nav aria-label="Project">
          {SECTIONS.map(({ name, title, icon, startsGroup }) => (
            <a
              key={name}
              href={link(name)}
              class={startsGroup ? 'starts-group' : undefined}
              aria-current={name === current ? 'page' : undefined}
              onClick={() => setMenuOpen(false)}
            >
              <Icon name={icon} />
              {title}
            </a>
          ))}
          <a href="/docs" class="starts-group">
            <Icon name="book" />
            API reference
          </a>
        </nav>
        <footer>
          <span title={me.email}>{me.email}</span>
          <ThemeButton />
          <Button kind="quiet" icon="leave" label="Log out" onClick={logOut} />
        </footer>
      </aside>
      <main ref={main} tabIndex={-1}>
        <Outage />
        {project.status === 'failed' && <SetupFailure />}
        {id && Detail ? <Detail key={place} id={id} tab={tab} /> : <List key={place} />}
      </main>
    </div>
  );
}

function SetupFailure(): VNode {
  const { api, project, path } = useProject();
  const retry = (): Promise<void> => perform(api.post('/projects/{id}/reprovision', { path }), 'Setting up again');
  return (
    <Notice tone="bad">
      <p>This project could not be set up. {project.last_error}</p>
      <AdminButton onClick={retry}>Try again</AdminButton>
    </Notice>
  );
}

/** Stands above every page while some of the project's databases are on a server that cannot be reached. */
function Outage(): VNode | null {
  const { api, path } = useProject();
  const { data } = useLoad(
    () => api.get('/projects/{id}/outage', { path }),
    [path.id],
    () => POLL_MS,
  );
  if (!data) return null;
  const affected = [
    ...(data.tenants > 0 ? [plural(data.tenants, 'tenant')] : []),
    ...data.workspaces.map((name) => `workspace ${name}`),
    ...data.branches.map((name) => `branch ${name}`),
  ];
  if (affected.length === 0) return null;
  return (
    <Notice tone="bad">
      A database server is unreachable. This affects {new Intl.ListFormat('en').format(affected)}. The operator can
      bring it back, or evacuate it to rebuild them elsewhere from their backups.
    </Notice>
  );
}
