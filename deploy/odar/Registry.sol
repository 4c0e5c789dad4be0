// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

/// @title ODAR registry
/// @author The Shrike project
/// @notice Holds resolvers' authenticity objects, under the SHA-256 digest of each address or name.
contract Registry {
    struct Entry {
        bytes32 digest;
        bool revoked;
    }

    /// @notice The one account that may write.
    address public immutable OWNER;

    mapping(bytes32 key => Entry entry) private entries;
    mapping(bytes32 digest => bytes object) private objects;

    error NotOwner();

    modifier onlyOwner() {
        if (msg.sender != OWNER) revert NotOwner();
        _;
    }

    constructor() {
        OWNER = msg.sender;
    }

    /// @notice Puts an object under each key, and lifts any revocation there.
    /// @param keys The digests of its addresses and names.
    /// @param object Its signed text.
    function publish(bytes32[] calldata keys, bytes calldata object) external onlyOwner {
        bytes32 digest = sha256(object);
        objects[digest] = object;
        for (uint256 i = 0; i < keys.length; ++i) {
            entries[keys[i]] = Entry({digest: digest, revoked: false});
        }
    }

    /// @notice Marks what stands under each key as revoked.
    /// @param keys The digests of addresses and names.
    function revoke(bytes32[] calldata keys) external onlyOwner {
        for (uint256 i = 0; i < keys.length; ++i) {
            entries[keys[i]].revoked = true;
        }
    }

    /// @notice Reads what stands under a key.
    /// @param key The digest of an address or name.
    /// @return revoked Whether it is revoked.
    /// @return object The object, which is empty if there is none.
    function lookUp(bytes32 key) external view returns (bool revoked, bytes memory object) {
        Entry storage entry = entries[key];
        return (entry.revoked, objects[entry.digest]);
    }
}
