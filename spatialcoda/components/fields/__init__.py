"""Structures on a mesh. The package also takes its public names for meshes from here."""

from meshes import Mesh, MeshError, build_mesh
