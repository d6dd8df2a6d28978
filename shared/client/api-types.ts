import type { paths } from './api.generated.js';

export type Method = 'get' | 'post' | 'put' | 'patch' | 'delete';

/** The paths that have a route for this method. */
export type PathOf<M extends Method> = {
  [Path in keyof paths]: paths[Path][M] extends { responses: object } ? Path : never;
}[keyof paths];

type Operation<M extends Method, Path extends keyof paths> = NonNullable<paths[Path][M]>;
type Json<Message> = Message extends { content: { 'application/json': infer Body } } ? Body : never;

/** Only a caller who sends `overflow` can get `result_url` in place of `result`, and so has to look for it. */
type WithResult<Fields> = 'result_url' extends keyof Fields
  ? Fields & Required<Pick<Fields, Extract<keyof Fields, 'result'>>>
  : Fields;

/** Programs that query SQL databases use `rows` and `columns` unchecked. A MongoDB or Redis result has neither. */
type WithRows<Fields> = Fields extends unknown
  ? {
      [Key in keyof Fields]: Key extends 'result'
        ? Fields[Key] & Required<Pick<NonNullable<Fields[Key]>, keyof NonNullable<Fields[Key]> & ('rows' | 'columns')>>
        : Key extends 'results'
          ? EachWithRows<Fields[Key]>
          : Fields[Key];
    }
  : never;
type EachWithRows<List> = List extends (infer One)[] ? WithRows<One>[] : List;

export type Reply<M extends Method, Path extends keyof paths> =
  Operation<M, Path> extends { responses: infer All }
    ? WithRows<WithResult<Json<All[Extract<keyof All, 200 | 201>]>>>
    : never;

export type Body<M extends Method, Path extends keyof paths> =
  Operation<M, Path> extends { requestBody?: infer Message } ? Json<Message> : never;

type Parameters<M extends Method, Path extends keyof paths> =
  Operation<M, Path> extends { parameters: infer All } ? Pick<All, Extract<keyof All, 'path' | 'query'>> : never;

export type Input<M extends Method, Path extends keyof paths> = Parameters<M, Path> &
  (object extends Body<M, Path>
    ? { body?: Body<M, Path> }
    : [Body<M, Path>] extends [never]
      ? unknown
      : { body: Body<M, Path> }) & {
    signal?: AbortSignal;
    headers?: Record<string, string>;
  };

/** The input may be left out when nothing in it is required. */
export type InputArgument<M extends Method, Path extends keyof paths> =
  object extends Input<M, Path> ? [input?: Input<M, Path>] : [input: Input<M, Path>];

export type ListPath = {
  [Path in PathOf<'get'>]: Reply<'get', Path> extends { pagination: object } ? Path : never;
}[PathOf<'get'>];

type ListsIn<Page> = { [Key in keyof Page as Page[Key] extends unknown[] ? Key : never]: Page[Key] };

/** The field of a page that holds its items, such as `tenants`. */
export type ListKey<Path extends ListPath> = keyof ListsIn<Reply<'get', Path>>;

export type Item<Path extends ListPath, Key extends ListKey<Path> = ListKey<Path>> = ListsIn<
  Reply<'get', Path>
>[Key] extends (infer One)[]
  ? One
  : never;
