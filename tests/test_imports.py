"""No files import each other, even for type hints or inside a function."""

import grimp
import networkx as nx


def test_no_files_form_an_import_cycle():
    graph = grimp.build_graph("jcc_pyomo", "jcc_networks", "jcc_solvers", cache_dir=None)
    imports = nx.DiGraph({m: graph.find_modules_directly_imported_by(m) for m in graph.modules})
    assert imports.number_of_edges() > len(imports)
    assert [files for files in nx.strongly_connected_components(imports) if len(files) > 1] == []
