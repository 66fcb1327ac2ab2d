-- What `spacefluid sql` prints when it is given no query.
SELECT name, kind, description
FROM (
    SELECT view_name AS name, comment AS description,
        if(view_name IN (SELECT view_name FROM duckdb_views() WHERE schema_name = 'stored'), 'table', 'view') AS kind
    FROM duckdb_views()
    WHERE schema_name = 'main' AND NOT internal
    UNION ALL
    SELECT function_name || '(' || array_to_string(parameters, ', ') || ')', comment, replace(function_type, '_', ' ')
    FROM duckdb_functions()
    WHERE schema_name = 'main' AND NOT internal AND function_type LIKE '%macro'
)
ORDER BY list_position(['table', 'view', 'table macro', 'macro'], kind), name;
