import { createContext } from 'preact';
import { useContext } from 'preact/hooks';
import type { Client, Item, Reply } from './api.js';

export type Project = Item<'/projects', 'projects'>;

/** What every page of a project has at hand. */
export interface ProjectScope {
  api: Client;
  project: Project;
  projects: Project[];
  me: Reply<'get', '/whoami'>;
  /** The `path` of the routes under `/projects/{id}`. */
  path: { id: string };
  /** The address of one of this project's pages. */
  link(...segments: string[]): string;
}

export const ProjectContext = createContext<ProjectScope | undefined>(undefined);

export function useProject(): ProjectScope {
  return useContext(ProjectContext) as ProjectScope;
}
