import type { ComponentChildren, VNode } from 'preact';
import { useEffect } from 'preact/hooks';
import { sentenceCase } from '../lib/format.js';
import { useProject } from '../lib/project.js';

interface Heading {
  title: string;
  text?: ComponentChildren;
  actions?: ComponentChildren;
  children?: ComponentChildren;
}

/** `parent` is the section that it is a page of. */
export function Page(props: Heading & { parent?: string; badge?: ComponentChildren }): VNode {
  const { title, text, actions, parent, badge, children } = props;
  const { project, link } = useProject();
  useEffect(() => {
    document.title = `${title} · ${project.name} · Tenantry`;
  }, [title, project.name]);
  return (
    <div class="page">
      <header class="heading">
        <div>
          <div class="title">
            {parent && (
              <a class="crumb" href={link(parent)}>
                {sentenceCase(parent)}
              </a>
            )}
            <h1>{title}</h1>
            {badge}
          </div>
          {text && <p>{text}</p>}
        </div>
        {actions && <div class="row">{actions}</div>}
      </header>
      {children}
    </div>
  );
}

/** With `flush` its content, such as a table, reaches its edges. */
export function Card({ title, text, actions, flush, children }: Partial<Heading> & { flush?: boolean }): VNode {
  return (
    <section class="card" aria-label={title}>
      {title && (
        <header class="heading">
          <div>
            <h2>{title}</h2>
            {text && <p>{text}</p>}
          </div>
          {actions && <div class="row">{actions}</div>}
        </header>
      )}
      {children && <div class={flush ? 'flush' : 'card-body stack'}>{children}</div>}
    </section>
  );
}

interface TabsProps {
  /** The segments before the tab's own. */
  under: string[];
  current: string | undefined;
  /** By name; the first is the default. */
  tabs: Record<string, VNode | false>;
  counts?: Record<string, number | undefined>;
}

export function Tabs({ under, current, tabs, counts }: TabsProps): VNode {
  const { link } = useProject();
  const names = Object.keys(tabs).filter((name) => tabs[name]);
  const shown = names.find((name) => name === current) ?? (names[0] as string);
  return (
    <>
      <nav class="tabs" aria-label="Sections">
        {names.map((name) => (
          <a key={name} href={link(...under, name)} aria-current={name === shown ? 'page' : undefined}>
            {sentenceCase(name)}
            {Boolean(counts?.[name]) && <span class="count">{counts?.[name]}</span>}
          </a>
        ))}
      </nav>
      {tabs[shown]}
    </>
  );
}

export function Stats({ figures }: { figures: Record<string, ComponentChildren> }): VNode {
  return (
    <dl class="stats">
      {Object.entries(figures).map(([label, figure]) => (
        <div key={label}>
          <dt>{label}</dt>
          <dd>{figure}</dd>
        </div>
      ))}
    </dl>
  );
}

/** One line of a list of things that can be done. */
export function ActionRow({ title, text, children }: Heading): VNode {
  return (
    <div class="heading action-row">
      <div>
        <h3>{title}</h3>
        <p>{text}</p>
      </div>
      {children}
    </div>
  );
}
